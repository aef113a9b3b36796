"""Damage against robustness as the update grows, measured on WikiText-2 and drawn as docs/tradeoff.svg."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import fmean

from matplotlib import pyplot

from benchmarks.common import Bench, parser
from editmark_hf import apply_editmark, verify_model
from editmark_hf.audit.attacks import compression, finetuning
from editmark_hf.editor import hyperparameters

DEFAULT = hyperparameters.STANDARD
ATTACKS = {
    "int3": partial(compression.quantise, bits=3),
    "40% pruning": partial(compression.prune, share=0.4),
    "noise 0.02": partial(compression.noise, deviation=0.02),
    "LoRA, 80 steps": partial(finetuning.lora, steps=80),
}


def measure(bench, factor, seed):
    hyperparameters.STANDARD, _ = replace(DEFAULT, rate=factor * DEFAULT.rate, loss_goal=math.inf), bench.original
    with bench.restoring():
        key = apply_editmark(bench.model, bench.tokenizer, bench.config(32, seed)).key
        row = {"KL": bench.kl(rows=4)}
        for name, attack in ATTACKS.items():
            with bench.attacked(key) as attacked:
                attack(attacked)
                row[name] = sum(
                    record.matches
                    for record in verify_model(bench.model, bench.tokenizer, key, evidence=["replies"]).records
                )
    return row


def plot(rows, path):
    means = sorted(
        ({name: fmean(row[name] for row in trials.values()) for name in ("KL", *ATTACKS)} for trials in rows.values()),
        key=lambda point: point["KL"],
    )
    pyplot.rcParams["svg.fonttype"] = "none"
    figure, axes = pyplot.subplots(figsize=(7, 3.4), layout="constrained")
    for name, marker in zip(ATTACKS, "osD^", strict=True):
        axes.plot([point["KL"] for point in means], [point[name] for point in means], marker=marker, label=name)
    axes.axhline(6, color="grey", linestyle="--", label="enough to detect")
    axes.axvline(
        fmean(row["KL"] for row in rows["1 x the default"].values()), color="grey", linestyle=":", label="the default"
    )
    axes.set(
        xlabel="damage: KL from the unmarked model, nats per token",
        ylabel="secret numbers left, of 20",
        ylim=(0, 21),
        yticks=range(0, 21, 5),
    )
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--plot", type=Path, default=Path(__file__).parent.parent / "docs" / "tradeoff.svg")
    bench = Bench("tradeoff", options.parse_args())
    for seed in bench.arguments.seeds:
        for factor in (0.7, 1, 1.5):
            bench.record(f"{factor} x the default", seed, partial(measure, bench, factor, seed))
    plot(bench.rows, bench.arguments.plot)
    bench.report()
