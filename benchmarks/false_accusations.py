"""Many keys against simulated innocent repliers: the share with p <= x should be at most x."""

import random
from functools import cache, partial

from benchmarks.common import Bench, parser
from benchmarks.result_files import LEVELS
from editmark_hf import WatermarkConfig, WatermarkKey, verify

REPLIERS = {
    "uniform": lambda q, rng: rng.sample(range(q.low, q.high + 1), 5),
    "ascending": lambda q, rng: sorted(rng.sample(range(q.low, q.high + 1), 5)),
    "first five": lambda q, rng: list(range(q.low, q.low + 5)),
    "echoing": lambda q, rng: f"{q.prompt} {q.low}, {q.high}, {q.low - 1}, {q.high + 1}, 5",
    "repeating": lambda q, rng: [rng.randint(q.low, q.high)] * 5,
    "four drafts": lambda q, rng: "\nOr: ".join(str(rng.sample(range(q.low, q.high + 1), 5)) for _ in range(4)),
    # An examiner who knows the key, and passes on only the numbers that stand in their place.
    "misses withheld": lambda q, rng: [
        number if number == right else 0
        for number, right in zip(rng.sample(range(q.low, q.high + 1), 5), q.answer, strict=True)
    ],
}


@cache
def keys(count):
    made = (WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(count))
    return [(key, key.questions()) for key in made]


def shares(replier, count):
    rng = random.Random(0)
    found = [verify({q.prompt: str(replier(q, rng)) for q in asked}.get, key).p_value for key, asked in keys(count)]
    return {"keys": count, **{f"p <= {level}": sum(p <= level for p in found) / count for level in LEVELS}}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="simulated")
    options.add_argument("--keys", type=int, default=20_000)
    bench = Bench("false_accusations", arguments := options.parse_args())
    for name, replier in REPLIERS.items():
        bench.record(name, 0, partial(shares, replier, arguments.keys))
    bench.report()
