"""What each kind of evidence finds in a thief's copy, with the key alone and with the original."""

import copy
import math
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import gguf
import torch

from benchmarks.common import Bench, parser
from editmark_hf import WatermarkKey, verify_from_hub, verify_model
from editmark_hf.audit import catalogue, relatives, surgery
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.models import divergence, weights
from editmark_hf.models.borrowing import borrowed
from editmark_hf.models.examples import text_example
from editmark_hf.models.outlets import find_outlets
from editmark_hf.models.runner import Runner
from editmark_hf.models.site import find_site
from tests.support import ggufs, thieves

KINDS = ("replies", "likelihoods", "weights")


class Evidence(Bench):
    """The mark is made in the checkpoint's dtype. The thief works in float32, so that rounding undoes no attack."""

    @cached_property
    def unmarked(self):
        return load(Source(self.arguments.model, device=self.arguments.device)).model.float()

    @cached_property
    def sibling(self):
        return (
            self.arguments.sibling and load(Source(self.arguments.sibling, device=self.arguments.device)).model.float()
        )

    def predictions(self, model, rows):
        with borrowed(model):
            return list(divergence.predictions(Runner(find_site(model)), [text_example(row) for row in rows]))

    def perplexity(self, model):
        rows = self.held_out[::3]
        labels = torch.tensor([token for row in rows for token in row[1:]])
        return math.exp(torch.nn.functional.cross_entropy(torch.cat(self.predictions(model, rows)).cpu(), labels))

    def wikitext_kl(self, model):
        pairs = ((self.predictions(self.unmarked, [row]), self.predictions(model, [row])) for row in self.held_out)
        return divergence.per_token([divergence.kl(before, after).tolist() for (before,), (after,) in pairs])


def numbers(verdict):
    row = {"detected": verdict.detected, "without original": verdict.detected and not verdict.needs_original}
    row["provable"] = verdict.provable
    for kind, one in verdict.evidence.items():
        row[kind] = math.log10(one.p_value_alone)
        row |= {f"{kind}, original": math.log10(one.p_value)} if kind != "replies" else {}
    return row


def audited(name, strength, bench, target):
    catalogue.ATTACKS[name].run(target, strength)


def fine_tuned(times, bench, target):
    """The sibling less the base is a real fine-tune."""
    for name, base in bench.unmarked.named_parameters():
        weights.write(target.model, name, target.take(name) + times * (bench.sibling.get_parameter(name) - base))


def as_gguf(bench, target):
    """The seal is read from the file itself, and the rest from the values that it stores."""
    with tempfile.TemporaryDirectory() as folder:
        path = ggufs.write(target.model, bench.tokenizer, Path(folder, "m.gguf"), kind=gguf.GGMLQuantizationType.Q4_0)
        row = numbers(verify_from_hub(path, target.key, evidence=["weights"], original=bench.unmarked))
    surgery.gguf(target, 4)
    return {name: value for name, value in row.items() if "weights" in name}


def rotated(bench, target, shuffled=False):
    if shuffled:
        audited("shuffle", 2, bench, target)
    return thieves.rotate(copy.deepcopy(target.model))


def from_the_sibling(blocks, bench, target):
    """The sibling stands for a public relative. With one block, the neurons are then shuffled."""
    for outlet in find_outlets(target.model):
        if blocks == "all" or outlet.block == bench.site.index:
            target.take(outlet.parameter)
            weights.write(target.model, outlet.parameter, bench.sibling.get_parameter(outlet.parameter))
    if blocks != "all":
        audited("shuffle", 2, bench, target)


def low_rank(rank, bench, target):
    """The sibling stands for the public base, so that the difference holds a real fine-tune as well as the seal."""
    target.relatives = replace(target.relatives, base=target.relatives.sibling)
    audited("low-rank", rank, bench, target)


def attacks(*pairs):
    return {f"{name} {strength:g}": partial(audited, name, strength) for name, strength in pairs}


UNSEALED = attacks(("merge", 0.65), ("merge", 0.96), ("erase", 0.75), ("quantise", 3), ("prune", 0.5), ("shrink", 1))
SEALED = {
    "none": lambda bench, target: None,
    "twice the fine-tune": partial(fine_tuned, 2),
    **attacks(("sibling", 0.88), ("sibling", 0.97), ("replace", 1), ("drop", 3), ("shuffle", 2), ("low-rank", 32)),
    "low-rank 32 from the sibling": partial(low_rank, 32),
    "the sibling's layer, shuffled": partial(from_the_sibling, 1),
    "every W_out from the sibling": partial(from_the_sibling, "all"),
    "Q4_0": as_gguf,
    "rotated": rotated,
    "shuffled and rotated": partial(rotated, shuffled=True),
    **attacks(("finetune", 300)),
}


def attacked(bench, key, attack, before):
    family = relatives.gather(bench.site, key, bench.unmarked, bench.sibling or None, None)
    with bench.target(key, family) as target:
        result = attack(bench, target)
        model = result if isinstance(result, torch.nn.Module) else bench.model
        row = numbers(verify_model(model, bench.tokenizer, key, evidence=KINDS, original=bench.unmarked))
        row["perplexity change"] = bench.perplexity(model) / before - 1
        return row | (result if isinstance(result, dict) else {})


def innocent(bench, key, model):
    return numbers(verify_model(model, bench.tokenizer, key, original=bench.unmarked))


@contextmanager
def widened(model):
    """Only the parameters: rounding the rotary frequencies back would change the model."""
    dtypes = {parameter: parameter.dtype for parameter in model.parameters()}
    for parameter in dtypes:
        parameter.data = parameter.data.float()
    yield
    for parameter, dtype in dtypes.items():
        parameter.data = parameter.data.to(dtype)


def seal_cost(bench, seed):
    """The same key's mark, made with the seal and without."""
    row = {}
    for method in ("sealed", "standard"):
        with bench.marked(32, seed, method), widened(bench.model):
            row[method] = bench.wikitext_kl(bench.model)
    return row | {"the seal's": row["sealed"] - row["standard"]}


def run(bench, seed, method, chosen):
    with bench.marked(32, seed, method) as (key, _), widened(bench.model):
        perplexity = bench.perplexity(bench.model)
        for name, attack in chosen.items():
            bench.record(name, seed, partial(attacked, bench, key, attack, perplexity))
        other = WatermarkKey.generate(bench.config(32, seed + 1000))
        bench.record("under another key", seed, partial(innocent, bench, other, bench.model))
        for name, model in {"the unmarked model": bench.unmarked, "the sibling": bench.sibling}.items():
            if model:
                bench.record(name, seed, partial(innocent, bench, key, model))
    if method == "sealed":
        bench.record("KL on WikiText-2", seed, partial(seal_cost, bench, seed))


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--seal", action="store_true", help="for a Llama with a sibling")
    options.add_argument("--sibling", help="a fine-tune of the model")
    options.add_argument("--attacks", nargs="*", choices=[*UNSEALED, *SEALED])
    arguments = options.parse_args()
    method, known = ("sealed", SEALED) if arguments.seal else ("standard", UNSEALED)
    bench = Evidence(f"evidence-{method}", arguments)
    for seed in arguments.seeds:
        run(bench, seed, method, {name: (UNSEALED | SEALED)[name] for name in arguments.attacks or known})
    bench.report()
