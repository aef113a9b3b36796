"""Reading raw results, and putting their numbers into a table's cells."""

import math
from functools import cache
from statistics import fmean

from benchmarks.result_files import RESULTS, ResultFile

BASE = "SmolLM2-135M"
SMALL = "SmolLM2-135M-Instruct-float32"
MEDIUM = "SmolLM2-360M-Instruct-float32"
LARGE = "SmolLM2-1.7B-Instruct-bfloat16"


class NotRunError(Exception):
    """A table needs results that aren't there."""


class Results:
    """One file's rows. `results[group, name]` lists one number for each trial, and is empty if it wasn't measured."""

    def __init__(self, path):
        self.rows = ResultFile(path).rows

    def __getitem__(self, where):
        group, name = where
        return [row[name] for row in self.rows.get(group, {}).values() if name in row]

    def trials(self, group):
        return len(self.rows.get(group, {}))


@cache
def load(benchmark, model):
    path = RESULTS / f"{benchmark}.{model}.jsonl"
    if not path.exists():
        raise NotRunError(f"`{benchmark}` on {model}")
    return Results(path)


def figure(value):
    """Write a number with two significant digits, or with all that stand before the point."""
    if value == 0 or abs(value) >= 9.95:
        return f"{value:,.0f}"
    decimals = 1 - math.floor(math.log10(abs(float(f"{value:.2g}"))))
    return f"{value:.{decimals}f}" if decimals <= 6 else f"{value:.0e}".replace("e-0", "e-")


def whole(value):
    return f"{value:,.0f}"


def tenths(value):
    return f"{value:.1f}"


def percent(value):
    return f"{value:,.0%}"


def fine_percent(value):
    return f"{value:.1%}"


def change(value):
    return f"{value:+,.0%}" if round(value, 2) else "0%"


def share(value):
    """Write a share of many keys in full."""
    return f"{value:.6f}".rstrip("0").removesuffix(".") if value < 0.001 else figure(value)


def p_value(log10):
    return f"{10**log10:.1g}".replace("e-0", "e-")


def mean(values, form=figure):
    return form(fmean(values)) if values else ""


def span(values, form=figure):
    """Write the lowest and the highest value, or one if they look the same."""
    return " to ".join(dict.fromkeys([form(min(values)), form(max(values))])) if values else ""


def spread(values, form=figure):
    """Write the mean, with the range if the trials differ."""
    limits = span(values, form)
    return f"{mean(values, form)} ({limits})" if " to " in limits else limits


def count(flags):
    return f"{sum(map(bool, flags))} of {len(flags)}" if flags else ""


def tick(flags):
    """Write whether something held in every trial, in none, or in some."""
    if not flags:
        return ""
    return "✓" if all(flags) else count(flags) if any(flags) else "✗"


def markdown(table):
    header, *rows = table
    if any(len(row) != len(header) for row in rows):
        raise ValueError(f"The table under {header} has a row of another length.")
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|" + "---|" * len(header), *lines[1:]])
