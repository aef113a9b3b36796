"""Many keys against simulated innocent repliers: the share with p <= x should be at most x."""

import argparse
import random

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
LEVELS = (0.1, 0.01, 1e-3, 1e-4, 1e-6)

if __name__ == "__main__":
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--keys", type=int, default=20_000)
    count, rng = options.parse_args().keys, random.Random(0)
    values = {name: [] for name in REPLIERS}
    for seed in range(count):
        key = WatermarkKey.generate(WatermarkConfig("acme", seed))
        questions = key.questions()
        for name, replier in REPLIERS.items():
            values[name].append(verify({q.prompt: str(replier(q, rng)) for q in questions}.get, key).p_value)
    print("share with p <=", *LEVELS, "least p", sep="\t")
    for name, found in values.items():
        print(f"{name:<15}", *(sum(p <= x for p in found) / count for x in LEVELS), f"{min(found):.1e}", sep="\t")
