"""Every attack against every kind of evidence, and against the baselines' marks. It ends with the docs' table."""

import math
import re
from contextlib import contextmanager
from functools import cached_property, partial

import torch

from benchmarks import baselines, table
from benchmarks.common import Bench, parser
from benchmarks.thefts import THEFTS
from editmark_hf import WatermarkKey, verify_model
from editmark_hf.audit.attacks import catalogue
from editmark_hf.audit.target import related_models
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.engine import divergence
from editmark_hf.engine.batches import text_example
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.runner import Runner
from editmark_hf.evidence.collecting import collect_evidence, open_case
from editmark_hf.evidence.prose import CHECKPOINTS
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.scheme.significance import DEFAULT_ALPHA
from editmark_hf.suspects.model import ModelSuspect
from editmark_hf.suspects.options import ProseOptions

KINDS = ("replies", "likelihoods", "weights")
SERVED = {"served at temperature 1": ("temperature", 1), "served under five unseen system prompts": ("system", 5)}
BASELINES = {
    "AlphaEdit": partial(baselines.alphaedit, clamp=4),
    "BadEdit": partial(baselines.badedit, clamp=0.75),
    "backdoor": partial(baselines.backdoor, rate=3e-4),
    "KIMark": partial(baselines.kimark, rate=3e-4),
}


class Evidence(Bench):
    """The mark is made in the checkpoint's dtype. The thief works in float32, so that rounding undoes no attack."""

    @cached_property
    def unmarked(self):
        return load(Source(self.arguments.model, device=self.arguments.device)).model.float()

    @cached_property
    def sibling(self):
        return load(Source(self.arguments.sibling, device=self.arguments.device)).model.float()

    def predictions(self, model, rows):
        with frozen_eval(model):
            return list(divergence.predictions(Runner(find_edit_target(model)), [text_example(row) for row in rows]))

    def perplexity(self, model):
        rows = self.held_out[::3]
        labels = torch.tensor([token for row in rows for token in row[1:]])
        return math.exp(torch.nn.functional.cross_entropy(torch.cat(self.predictions(model, rows)).cpu(), labels))

    def saved(self, name):
        return self.folder / (re.sub(r"\W+", "-", f"prose {name}") + ".jsonl")

    def judged(self, suspect, key, name, budget):
        """A suspect's prose, which is saved under this name."""
        options = ProseOptions(budget=budget, transcript=self.saved(name))
        case = open_case(suspect, key, 1, ["prose"], (self.unmarked, self.tokenizer), options)
        found = collect_evidence(case, ["prose"], DEFAULT_ALPHA).verdict.evidence[
            "prose"
        ]  # Also where it is no verdict.
        row = {"detected": found.detected, **{name: found.details[name] for name in ("tokens", "fresh")}}
        for tokens, z in found.details["looks"]:
            row[f"z at {min([*CHECKPOINTS, budget], key=lambda look: abs(look - tokens)):,}"] = z
        return row | {f"z by {test}": z for test, z in found.details["z_by_test"].items()}

    @contextmanager
    def stolen(self, key, theft):
        """Yields the thief's model."""
        with self.attacked(key, related_models(self.target, key, self.unmarked, self.sibling, None)) as attacked:
            yield THEFTS[theft](self, attacked) or self.model

    def wikitext_kl(self, model):
        pairs = ((self.predictions(self.unmarked, [row]), self.predictions(model, [row])) for row in self.held_out)
        return divergence.mean_kl([divergence.token_kl(before, after).tolist() for (before,), (after,) in pairs])


def numbers(verdict):
    row = {"detected": verdict.detected, "without original": verdict.detected and not verdict.needs_original}
    row |= {"provable": verdict.provable, "exact": verdict.esr}
    for kind, one in verdict.evidence.items():
        row[kind] = math.log10(one.p_value_alone)
        row |= {f"{kind}, original": math.log10(one.p_value)} if kind != "replies" else {}
    return row


def attacked(bench, key, theft, before, seed):
    with bench.stolen(key, theft) as model:
        kinds = ["weights"] if seed in bench.arguments.weights_only else KINDS
        row = numbers(verify_model(model, bench.tokenizer, key, evidence=kinds, original=bench.unmarked))
        if seed in bench.arguments.prose_seeds:
            found = bench.judged(
                ModelSuspect(model, bench.tokenizer, shows_probabilities=False),
                key,
                f"{theft} {seed}",
                table.PROSE_TOKENS,
            )
            row |= {f"prose, {name}": value for name, value in found.items()}
        return row | {"perplexity change": bench.perplexity(model) / before - 1}


def served(bench, key, name, strength):
    with bench.attacked(key) as attacked:
        return numbers(max(catalogue.ATTACKS[name].run(attacked, strength), key=lambda verdict: verdict.p_value))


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


def ours(bench, seed, thefts):
    with bench.marked(32, seed, "sealed") as (key, _), widened(bench.model):
        perplexity = bench.perplexity(bench.model)
        bench.record("KL on WikiText-2", seed, lambda: {"KL": bench.wikitext_kl(bench.model)})
        for theft in thefts:
            bench.record(theft, seed, partial(attacked, bench, key, theft, perplexity, seed))
        for name, attack in SERVED.items():
            bench.record(name, seed, partial(served, bench, key, *attack))
        other = WatermarkKey.generate(bench.config(32, seed + 1000))
        bench.record("innocent: under another key", seed, partial(innocent, bench, other, bench.model))
        for name, model in {"the unmarked model": bench.unmarked, "the sibling": bench.sibling}.items():
            bench.record(f"innocent: {name}", seed, partial(innocent, bench, key, model))


def baseline(name, bench, seed, thefts):
    key = WatermarkKey.generate(bench.config(32, seed))  # It only seeds the thief.

    def read(theft):
        with bench.stolen(key, theft) as model:
            return {"ESR": baselines.success(model, mark.tests)}

    with widened(bench.model), BASELINES[name](bench, seed=seed) as mark:
        bench.save("innocent: the unmarked model", seed, {"ESR": baselines.success(bench.unmarked, mark.tests)})
        bench.record("KL on WikiText-2", seed, lambda: {"KL": bench.wikitext_kl(bench.model)})
        for theft in thefts:
            bench.record(theft, seed, partial(read, theft))


COLUMNS = {"ours": ours} | {name: partial(baseline, name) for name in BASELINES}

if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="HuggingFaceTB/SmolLM2-135M")
    options.add_argument("--sibling", default="HuggingFaceTB/SmolLM2-135M-Instruct", help="a fine-tune of the model")
    options.add_argument("--prose-seeds", type=int, nargs="*", default=[1], help="prose is slow")
    options.add_argument("--weights-only", type=int, nargs="*", default=[], help="seeds that skip the other kinds")
    options.add_argument("--columns", nargs="*", choices=COLUMNS, default=list(COLUMNS))
    options.add_argument("--attacks", nargs="*", choices=THEFTS, default=list(THEFTS))
    arguments = options.parse_args()
    for column in arguments.columns:
        bench = Evidence(f"evidence-{column}", arguments)
        for seed in arguments.seeds if column == "ours" else arguments.seeds[:1]:
            COLUMNS[column](bench, seed, arguments.attacks)
        bench.report()
    print(table.markdown({name: Bench(f"evidence-{name}", arguments).rows for name in COLUMNS}, [*THEFTS, *SERVED]))
