"""Every attack against every kind of evidence, and against the baselines' marks."""

import math
import re
from contextlib import contextmanager
from functools import cached_property, partial

import torch

from benchmarks import baselines
from benchmarks.common import BASE, CHAT, Bench, parser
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
PROSE_TOKENS = 25_000
SERVED = {"served at temperature 1": ("temperature", 1), "served under five unseen system prompts": ("system", 5)}
BASELINES = {
    "paper": baselines.editmark,
    "AlphaEdit": partial(baselines.alphaedit, clamp=4),
    "BadEdit": partial(baselines.badedit, clamp=0.75),
    "backdoor": partial(baselines.backdoor, rate=3e-4),
    "KIMark": partial(baselines.kimark, rate=3e-4),
}
EDITS = ("paper", "AlphaEdit", "BadEdit")
# The other marks have no secret questions for these to aim at.
AIMED_AT_QUESTIONS = ("overwrite, scenario A", "overwrite, scenario B", "overwrite with this tool")


class Evidence(Bench):
    """The mark is made in the checkpoint's dtype. The thief works in float32, so that rounding undoes no attack."""

    @property
    def thiefs_dtype(self):
        """With `--dtype`, the thief keeps to that, which lets a large model fit."""
        return getattr(torch, self.arguments.dtype or "float32")

    @cached_property
    def unmarked(self):
        return load(Source(self.arguments.model, device=self.arguments.device)).model.to(self.thiefs_dtype)

    @cached_property
    def sibling(self):
        return load(Source(self.arguments.sibling, device=self.arguments.device)).model.to(self.thiefs_dtype)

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
        """Test a suspect's prose, which is saved under this name. It gives numbers also where there is no verdict."""
        options = ProseOptions(budget=budget, transcript=self.saved(name))
        case = open_case(suspect, key, 1, ["prose"], (self.unmarked, self.tokenizer), options)
        found = collect_evidence(case, ["prose"], DEFAULT_ALPHA).verdict.evidence["prose"]
        row = {"detected": found.detected, **{name: found.details[name] for name in ("z", "tokens", "fresh")}}
        for tokens, z in found.details["looks"]:
            row[f"z at {min([*CHECKPOINTS, budget], key=lambda look: abs(look - tokens)):,}"] = z
        return row | {f"z by {test}": z for test, z in found.details["z_by_test"].items()}

    @contextmanager
    def stolen(self, key, theft):
        """Yield the thief's model."""
        with self.attacked(key, related_models(self.target, key, self.unmarked, self.sibling, None)) as attacked:
            yield THEFTS[theft](self, attacked) or self.model

    def wikitext_kl(self, model):
        pairs = ((self.predictions(self.unmarked, [row]), self.predictions(model, [row])) for row in self.held_out)
        return divergence.mean_kl([divergence.token_kl(before, after).tolist() for (before,), (after,) in pairs])


def numbers(verdict):
    """Return each kind's log10 p and whether it detects, both with the key alone and with `original`."""
    row = {"detected": verdict.detected and not verdict.needs_original, "detected, original": verdict.detected}
    row |= {"provable": verdict.provable, "exact": verdict.esr}
    for kind, one in verdict.evidence.items():
        for name, p in {kind: one.p_value_alone, f"{kind}, original": one.p_value}.items():
            row |= {f"{name}: log10 p": math.log10(p), f"{name}: detected": p <= one.share * verdict.alpha}
        row[f"{kind}: provable"] = one.provable
    return row


def attacked(bench, key, theft, perplexity):
    with bench.stolen(key, theft) as model:
        row = numbers(verify_model(model, bench.tokenizer, key, evidence=KINDS, original=bench.unmarked))
        return row | {"perplexity change": bench.perplexity(model) / perplexity - 1}


def served(bench, key, name, strength):
    with bench.attacked(key) as attacked:
        verdicts = catalogue.ATTACKS[name].run(attacked, strength)
    exact = sum(verdict.esr for verdict in verdicts) / len(verdicts)
    return numbers(max(verdicts, key=lambda verdict: verdict.p_value)) | {"exact": exact}


def innocent(bench, key, model):
    return numbers(verify_model(model, bench.tokenizer, key, original=bench.unmarked))


@contextmanager
def widened(model, dtype=torch.float32):
    """Convert only the parameters: rounding the rotary frequencies back would change the model."""
    dtypes = {parameter: parameter.dtype for parameter in model.parameters()}
    for parameter in dtypes:
        parameter.data = parameter.data.to(dtype)
    yield
    for parameter, earlier in dtypes.items():
        parameter.data = parameter.data.to(earlier)


def ours(bench, seed, thefts):
    with bench.marked(32, seed, "sealed") as (key, seconds), widened(bench.model, bench.thiefs_dtype):
        perplexity = bench.perplexity(bench.model)
        bench.record("marking", seed, lambda: {"KL": bench.wikitext_kl(bench.model), "seconds": seconds})
        for theft in thefts:
            bench.record(theft, seed, partial(attacked, bench, key, theft, perplexity))
        for name, attack in SERVED.items():
            bench.record(name, seed, partial(served, bench, key, *attack))
        other = WatermarkKey.generate(bench.config(32, seed + 1000))
        bench.record("innocent: under another key", seed, partial(innocent, bench, other, bench.model))
        for name, model in {"the unmarked model": bench.unmarked, "the sibling": bench.sibling}.items():
            bench.record(f"innocent: {name}", seed, partial(innocent, bench, key, model))


def prose(bench, seed, thefts):
    """The suspect writes as a server without logprobs would."""

    def read(model, name):
        suspect = ModelSuspect(model, bench.tokenizer, shows_probabilities=False)
        return bench.judged(suspect, key, f"{name} {seed}", PROSE_TOKENS)

    def after(theft):
        with bench.stolen(key, theft) as model:
            return read(model, theft)

    with bench.marked(32, seed, "sealed") as (key, _), widened(bench.model, bench.thiefs_dtype):
        for theft in thefts:
            bench.record(theft, seed, partial(after, theft))
        bench.record("innocent: the unmarked model", seed, partial(read, bench.unmarked, "the unmarked model"))


def baseline(name, bench, seed, thefts):
    key = WatermarkKey.generate(bench.config(32, seed))  # It only seeds the thief.
    thefts = [theft for theft in thefts if name in ("paper", "AlphaEdit") or theft not in AIMED_AT_QUESTIONS]
    if all(str(seed) in bench.rows.get(group, {}) for group in ["marking", *thefts]):
        return

    def read(theft):
        with bench.stolen(key, theft) as model:
            return {"ESR": baselines.success(model, mark.tests)}

    with widened(bench.model, bench.thiefs_dtype), BASELINES[name](bench, seed=seed) as mark:
        bench.save("innocent: the unmarked model", seed, {"ESR": baselines.success(bench.unmarked, mark.tests)})
        bench.record("marking", seed, lambda: {"KL": bench.wikitext_kl(bench.model), "seconds": mark.seconds})
        for theft in thefts:
            bench.record(theft, seed, partial(read, theft))


COLUMNS = {"ours": ours, "prose": prose} | {name: partial(baseline, name) for name in BASELINES}

if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--sibling", default=CHAT, help="a relative of the model")
    options.add_argument("--columns", nargs="*", choices=COLUMNS, default=list(COLUMNS))
    options.add_argument("--attacks", nargs="*", choices=THEFTS, default=list(THEFTS))
    arguments = options.parse_args()
    for column in arguments.columns:
        bench = Evidence(f"evidence-{column}", arguments, paper_layer=column in EDITS)
        for seed in arguments.seeds:
            COLUMNS[column](bench, seed, arguments.attacks)
        bench.report()
