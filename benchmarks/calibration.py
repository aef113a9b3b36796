"""Many keys against one innocent model, with all the evidence: the share with p <= x should be at most x."""

import copy
import random
from collections import Counter
from functools import partial

from benchmarks.common import Bench, parser
from benchmarks.result_files import LEVELS
from editmark_hf import WatermarkConfig, WatermarkKey, apply_editmark, verify
from editmark_hf.suspects.model import ModelSuspect
from tests.support import tiny

BATCH = 250


class Guessing(ModelSuspect):
    """A tiny model writes no numbers in range, so its replies would test nothing. This one draws some."""

    def ask_all(self, questions, mode):
        return [str(random.Random(q.prompt).sample(range(q.low, q.high + 1), q.count)) for q in questions]


def innocent(bench):
    """Marked and sealed by somebody else, and its unmarked self, which serves as the original."""
    real = bench.arguments.model != "tiny"
    model, tokenizer = (bench.model, bench.tokenizer) if real else (tiny.model(), tiny.tokenizer())
    original = copy.deepcopy(model)
    apply_editmark(model, tokenizer, WatermarkConfig("else", seed=1, seal=True), progress=None)
    return (ModelSuspect if real else Guessing)(model, tokenizer), original


def counts(suspect, original, first):
    below = Counter()
    for seed in range(first, first + BATCH):
        verdict = verify(suspect, WatermarkKey.generate(WatermarkConfig("acme", seed)), original=original)
        for kind, one in (verdict.evidence | {"all": verdict}).items():
            below.update({f"{kind}: p <= {level}": int(one.p_value <= level) for level in LEVELS})
    return {name: count / BATCH for name, count in below.items()} | {"keys": BATCH}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="tiny")
    options.add_argument("--keys", type=int, default=10_000, help=f"a multiple of {BATCH}")
    bench = Bench("calibration", options.parse_args())
    models = innocent(bench)
    for first in range(0, bench.arguments.keys, BATCH):
        bench.record("keys", first, partial(counts, *models, first))
    bench.report()
