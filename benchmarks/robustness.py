"""The audit's attacks, over seeds, with WikiText-2's validation split and swapped real facts."""

import math
import random

from benchmarks.common import Bench, parser
from editmark_hf import run_audit
from editmark_hf.audit.report import thiefs_cost

ATTACKS = {
    "quantise": [8, 4],
    "quanto": [4],
    "gguf": [4],
    "prune": [0.3],
    "noise": [0.01],
    "lora": [80],
    "finetune": [20],
    "facts": [50],
    "singular": [5],
    "overwrite-a": [128],
    "overwrite-b": [128],
    "overwrite": [32],
    "merge": [0.5],
    "erase": [0.75],
    "shrink": [1],
    "temperature": [1],
    "system": [5],
    "probe-paper": [48],
    "probe-grammar": [96],
}


def swapped_facts(bench):
    """Each fact with another object of the same relation, as in CounterFact."""
    facts, rng, swapped = bench.data("facts"), random.Random(0), []
    for fact in rng.sample(facts, 100):
        others = [
            f["attribute"]
            for f in facts
            if f["relation_id"] == fact["relation_id"] and f["attribute"] != fact["attribute"]
        ]
        swapped += [(fact["template"].format(fact["subject"]), rng.choice(others))] if others else []
    return swapped


def audit(bench, key, attacks):
    """Yields each attack's name and numbers."""
    inputs = {"text": [bench.data("wikitext-valid")], "facts": swapped_facts(bench), "layer": bench.arguments.layer}
    report = run_audit(bench.model, bench.tokenizer, key, attacks=attacks, **inputs)
    for row in report.rows:
        name = f"{row.attack} {row.strength:g}"
        if row.leaked is not None:
            yield name, {"leaked": row.leaked}
        elif row.esr is not None:
            numbers = {"exact": row.esr, "detected": "replies" in row.found_by}
            numbers |= {f"log10 p, {kind}": math.log10(p) for kind, p in row.evidence.items()}
            yield name, numbers | {"perplexity change": thiefs_cost(report, row)}


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--method", choices=["standard", "hardened", "paper"], default="standard")
    options.add_argument("--bits", type=int, default=32)
    options.add_argument("--attacks", nargs="+", choices=ATTACKS, default=list(ATTACKS))
    arguments = options.parse_args()
    bench = Bench(f"robustness-{arguments.method}-{arguments.bits}", arguments)
    for seed in arguments.seeds:
        with bench.marked(arguments.bits, seed, arguments.method) as (key, _):
            for name, row in audit(bench, key, {name: ATTACKS[name] for name in arguments.attacks}):
                bench.save(name, seed, row)
    bench.report()
