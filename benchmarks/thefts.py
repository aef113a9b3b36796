"""What a thief may do to the weights. Each takes a bench and a target, and changes the model or returns another."""

import copy
import random
from dataclasses import replace
from functools import partial

from editmark_hf.audit.attacks import catalogue
from editmark_hf.modeling import weights
from tests.support import thieves


def swapped_facts(bench):
    """Return facts that each have another object of the same relation, as in CounterFact."""
    facts, rng, swapped = bench.data("facts"), random.Random(0), []
    for fact in rng.sample(facts, 100):
        others = [
            f["attribute"]
            for f in facts
            if f["relation_id"] == fact["relation_id"] and f["attribute"] != fact["attribute"]
        ]
        swapped += [(fact["template"].format(fact["subject"]), rng.choice(others))] if others else []
    return swapped


def audited(name, strength, bench, attacked):
    if name == "facts":
        attacked.facts = swapped_facts(bench)
    catalogue.ATTACKS[name].run(attacked, strength)


def fine_tuned(times, bench, attacked):
    """The sibling less the base is a real fine-tune."""
    for name, base in bench.unmarked.named_parameters():
        weights.write(attacked.model, name, attacked.take(name) + times * (bench.sibling.get_parameter(name) - base))


def rotated(bench, attacked):
    return thieves.rotate(copy.deepcopy(attacked.model))


def low_rank(rank, bench, attacked):
    """The sibling stands for the public base, so that the difference holds a real fine-tune as well as the seal."""
    attacked.relatives = replace(attacked.relatives, base=attacked.relatives.sibling)
    audited("low-rank", rank, bench, attacked)


THEFTS = {
    "nothing": lambda bench, attacked: None,
    "int8": partial(audited, "quantise", 8),
    "int4": partial(audited, "quantise", 4),
    "optimum-quanto's int4": partial(audited, "quanto", 4),
    "llama.cpp's Q4_0": partial(audited, "gguf", 4),
    "int3": partial(audited, "quantise", 3),
    "weight noise, σ = 0.01": partial(audited, "noise", 0.01),
    "30% MLP pruning": partial(audited, "prune", 0.3),
    "50% MLP pruning": partial(audited, "prune", 0.5),
    "80 steps of LoRA": partial(audited, "lora", 80),
    "300 steps of full fine-tuning": partial(audited, "finetune", 300),
    "the real fine-tune": partial(fine_tuned, 1),
    "twice the real fine-tune": partial(fine_tuned, 2),
    "50 fact edits": partial(audited, "facts", 50),
    "overwrite, scenario A": partial(audited, "overwrite-a", 128),
    "overwrite, scenario B": partial(audited, "overwrite-b", 128),
    "overwrite with this tool": partial(audited, "overwrite", 32),
    "a 50% merge with the unmarked model": partial(audited, "merge", 0.5),
    "a 4% share of that merge": partial(audited, "merge", 0.96),
    "a 12% share of a merge with the sibling": partial(audited, "sibling", 0.88),
    "a 3% share": partial(audited, "sibling", 0.97),
    "a rank-32 difference from the sibling": partial(low_rank, 32),
    "top 5 singular vectors dropped": partial(audited, "singular", 5),
    "the weakest 75% of directions erased": partial(audited, "erase", 0.75),
    "the marked layer zeroed": partial(audited, "shrink", 1),
    "the marked block put back": partial(audited, "replace", 1),
    "three blocks dropped": partial(audited, "drop", 3),
    "neurons shuffled and rescaled": partial(audited, "shuffle", 2),
    "the residual stream rotated": rotated,
    "the sibling's marked layer, then shuffled": partial(audited, "swap-shuffle", 2),
    "every `down_proj` from the sibling": partial(audited, "swap-down", 1),
    "every MLP from the sibling": partial(audited, "swap-mlp", 1),
    "attention, `down_proj` and the embeddings from the sibling": partial(audited, "swap-most", 1),
}
