"""Issuing 8 copies, and tracing them among 100,000 names: as issued, attacked, and averaged."""

import math
import random
from functools import partial
from itertools import combinations

from benchmarks.common import CHAT, Bench, parser, timed
from editmark_hf import apply_patch, issue_copies, open_suspect, trace
from editmark_hf.audit.attacks import compression, finetuning
from editmark_hf.buyers import patch

BUYERS = [f"Buyer {number}" for number in range(8)]
EVERYONE = [f"Buyer {number}" for number in range(100_000)]


def traced(bench, key, guilty):
    result = trace(open_suspect(bench.model, bench.tokenizer), key, EVERYONE, evidence=["replies"])
    return {
        "guilty named": bool({*result.buyers} & {*guilty}),
        "innocents named": len({*result.buyers} - {*guilty}),
        "owner detected": result.verdict.detected,
        "log10 p": math.log10(result.p_value),
    }


def one_copy(bench, key, name, path, attack=None):
    with bench.restoring(), bench.attacked(key) as attacked:
        apply_patch(bench.model, path)
        if attack:
            attack(attacked)
            return traced(bench, key, [name])
        return traced(bench, key, [name]) | {"KL": bench.kl(), "MB": path.stat().st_size / 1e6}


def averaged(bench, key, names, paths):
    with bench.restoring() as marked:
        bench.target.add(
            marked, sum(patch.load(paths[name]).update.dense() for name in names).to(bench.target.device) / len(names)
        )
        return traced(bench, key, names)


def run(bench, seed):
    folder = bench.folder / f"patches-{seed}"
    with bench.marked(32, seed) as (key, _):
        issue = partial(issue_copies, bench.model, bench.tokenizer, key, out_dir=folder, layer=bench.target.name)
        issue(BUYERS[:2])
        bench.record("each further buyer", seed, lambda: {"seconds": timed(lambda: issue(BUYERS))[1] / 6})
        paths = issue(BUYERS)
        bench.record("the owner's copy", seed, partial(traced, bench, key, []))
        attacks = {"as issued": None, "int4": partial(compression.quantise, bits=4)}
        for size, trials in ((2, 10), (3, 5), (4, 3)):
            for names in random.Random(seed).sample(list(combinations(BUYERS, size)), trials):
                bench.record(f"average of {size}", (seed, names), partial(averaged, bench, key, names, paths))
        for label, attack in (attacks | {"LoRA": partial(finetuning.lora, steps=80)}).items():
            for name, path in list(paths.items())[: 3 if label == "LoRA" else None]:
                bench.record(label, (seed, name), partial(one_copy, bench, key, name, path, attack))
    bench.record("unmarked", seed, partial(traced, bench, key, []))


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32", seeds=[31])
    bench = Bench("buyers", options.parse_args())
    for seed in bench.arguments.seeds:
        run(bench, seed)
    bench.report()
