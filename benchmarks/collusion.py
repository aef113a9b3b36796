"""Buyers' seals: their cost, and tracing leakers and colluders by their weights, after int4."""

import math
import shutil
import threading
from contextlib import contextmanager
from functools import partial

import psutil
import torch

from benchmarks.common import BASE, parser, timed
from benchmarks.evidence import Evidence, widened
from benchmarks.thefts import audited
from editmark_hf import apply_patch, issue_copies, open_suspect, trace, verify_model
from editmark_hf.buyers import ledger, patch
from editmark_hf.modeling import weights
from editmark_hf.modeling.projections import find_down_projections
from tests.support.thieves import POOLINGS

EVERYONE = [f"Buyer {number}" for number in range(100_000)]
POOLS = {"one leaker": (1, "mean"), **{f"12 by {how}": (12, how) for how in POOLINGS}, "50 by mean": (50, "mean")}


class Collusion(Evidence):
    """`unmarked` holds the weights without a buyer's seal: here, the owner's marked ones."""

    def issue(self, key, names, folder="seals"):
        out = self.folder / f"{folder}-{key.fingerprint}"
        return issue_copies(self.model, self.tokenizer, key, names, out, layer=self.target.name, questions=False)

    @contextmanager
    def restored(self):
        before = {
            one.parameter: weights.read(self.model, one.parameter).clone() for one in find_down_projections(self.model)
        }
        yield
        for name, values in before.items():
            weights.write(self.model, name, values)


def pooled(bench, paths, how):
    """Each copy is rounded to the checkpoint's dtype, as it is sold."""
    patches = [patch.load(path) for path in paths]
    down_projections = patches[0].places(bench.model, paths[0])[1]
    seals = [levels.seal(down_projections, buyer_pattern) for levels, buyer_pattern in (one.seal for one in patches)]
    return {
        projection.parameter: POOLINGS[how](
            torch.stack(
                [seal.applied(projection, weights.read(bench.model, projection.parameter)) for seal in seals]
            ).float()
        )
        for projection in down_projections
    }


def named(bench, key, guilty, original):
    result = trace(open_suspect(bench.model, bench.tokenizer), key, EVERYONE, evidence=["weights"], original=original)
    label = "" if original is not None else ", without original"
    row = {"named": len({*result.buyers} & {*guilty}), "innocents": len({*result.buyers} - {*guilty})}
    return {name + label: value for name, value in (row | {"log10 p": math.log10(result.p_value)}).items()}


def leaked(bench, key, count, how, steps=0):
    paths = bench.issue(key, guilty := EVERYONE[:count])
    matrices = pooled(bench, [*paths.values()], how)
    with widened(bench.model), bench.attacked(key) as attacked:
        for name, values in matrices.items():
            attacked.take(name)
            weights.write(bench.model, name, values)
        if steps:
            audited("lora", steps, bench, attacked)
        audited("quantise", 4, bench, attacked)
        return named(bench, key, guilty, bench.unmarked) | named(bench, key, guilty, None)


def cost(bench, key):
    """From the marked model, on WikiText-2, with the copy in the checkpoint's dtype."""
    (path,) = bench.issue(key, EVERYONE[:1]).values()
    with bench.restored():
        apply_patch(bench.model, path)
        exact = verify_model(bench.model, bench.tokenizer, key, evidence=["replies"]).esr
        with widened(bench.model):
            return {"KL": bench.wikitext_kl(bench.model), "owner's answers": exact, "kB": path.stat().st_size / 1e3}


def issuing(bench, key):
    shutil.rmtree(bench.folder / f"many-{key.fingerprint}", ignore_errors=True)
    setup = timed(partial(bench.issue, key, ["first"], "many"))[1]
    seconds = timed(partial(bench.issue, key, EVERYONE[:10_000], "many"))[1]
    shutil.rmtree(bench.folder / f"many-{key.fingerprint}")
    shutil.rmtree(ledger.folder(key))
    return {"seconds": seconds, "seconds for one": setup}


def peak(job):
    """Seconds, and the most memory beyond what was held before."""
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch():
        while not done.wait(0.02):
            seen.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    result, seconds = timed(job)
    done.set()
    return result, {"seconds": seconds, "GB": (max(seen) - seen[0]) / 1e9}


def million(bench, key, evidence, patched):
    """With a guilty name the likelihoods aren't needed, so the owner's own model is the slowest suspect."""
    (names := bench.folder / "million.csv").write_text("buyer,n\n" + "".join(f"Buyer {n},{n}\n" for n in range(10**6)))
    (path,) = bench.issue(key, EVERYONE[:1]).values()
    with bench.restored():
        if patched:
            apply_patch(bench.model, path)
        suspect = open_suspect(bench.model, bench.tokenizer)
        result, row = peak(partial(trace, suspect, key, names, evidence=evidence, original=bench.unmarked))
    return row | {"named": len(result.buyers)}


def run(bench, seed, rows):
    with bench.marked(32, seed, "sealed") as (key, _):
        bench.unmarked.load_state_dict(bench.model.state_dict())
        jobs = {name: partial(leaked, bench, key, *pool) for name, pool in POOLS.items()}
        jobs["cost"] = partial(cost, bench, key)
        jobs["LoRA"] = partial(leaked, bench, key, 1, "mean", 300)
        jobs["10,000 copies"] = partial(issuing, bench, key)
        jobs["a million, by weights"] = partial(million, bench, key, ["weights"], True)
        jobs["a million, by all"] = partial(million, bench, key, None, False)
        for name in rows or jobs:
            bench.record(name, seed, jobs[name])


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--rows", nargs="*", help="by default, all")
    bench = Collusion("collusion", options.parse_args())
    for seed in bench.arguments.seeds:
        run(bench, seed, bench.arguments.rows)
    bench.report()
