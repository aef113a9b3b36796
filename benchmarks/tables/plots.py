"""The docs' plot. Its file holds the numbers that it shows, since matplotlib draws them otherwise in each release."""

import json

from benchmarks.result_files import ROOT
from benchmarks.tables.cells import BASE, load

STUDENTS = ROOT / "docs" / "images" / "students.svg"
_COLOURS = {"student": "#1d4f91", "a tenth of its data": "#b98300", "of the unsealed model": "#777777"}
_LABELS = {
    "student": "learnt from the sealed model",
    "a tenth of its data": "the same, for a tenth of its data",
    "of the unsealed model": "learnt from the unsealed model",
}
_DETECTING_Z = 5.5


def students_curves():
    """Return each student's name, with its z after each number of tokens."""
    rows = load("students", BASE).rows
    return [
        [name, [[int(at[5:].replace(",", "")), round(z, 2)] for at, z in row.items() if at.startswith("z at ")]]
        for name in _COLOURS
        for row in rows[f"{name}, by its text"].values()
    ]


def draw_students():
    from matplotlib import pyplot

    pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "students"})
    figure, axes = pyplot.subplots(figsize=(8, 3.2), layout="constrained")
    curves, lines = students_curves(), {}
    for name, points in curves:
        (lines[_LABELS[name]],) = axes.plot(*zip(*points, strict=True), marker="o", color=_COLOURS[name])
    lines["enough to detect"] = axes.axhline(_DETECTING_Z, color="black", linestyle="--", linewidth=1)
    ticks = sorted({tokens for _, points in curves for tokens, _ in points})
    axes.set(xscale="log", xlabel="tokens of the student's text that were read", ylabel="z")
    axes.set_xticks(ticks, [f"{tokens:,}" for tokens in ticks])
    axes.minorticks_off()
    figure.legend(lines.values(), lines, loc="outside right center", frameon=False)
    figure.savefig(STUDENTS, metadata={"Date": None, "Creator": None, "Description": json.dumps(curves)})
