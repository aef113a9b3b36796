"""The `evidence` benchmark's rows as one Markdown table. A cell that wasn't measured is empty."""

import math
from statistics import fmean

from editmark_hf.scheme.significance import DEFAULT_ALPHA

PROSE_TOKENS = 6250
# Each column of ours, with its heading and its kind's share of alpha.
_OURS = {
    "replies": ("replies", 0.8),
    "likelihoods": ("likelihoods", 0.1),
    "likelihoods, original": ("with `original`", 0.1),
    "weights": ("weights", 0.1),
    "weights, original": ("with `original`", 0.1),
}


def _values(rows, attack, name):
    return [row[name] for row in rows.get(attack, {}).values() if name in row]


def _worst_p(logs, share):
    worst = max(logs)
    text = "0" if worst < -298 else f"{10**worst:.1g}".replace("e-0", "e-")
    return f"**{text}**" if worst <= math.log10(share * DEFAULT_ALPHA) else text


def _cells(columns, attack):
    cost = _values(columns["ours"], attack, "perplexity change")
    yield f"{fmean(cost):+,.0%}".replace("-", "−").replace("−0%", "0%").replace("+0%", "0%") if cost else ""
    for name, (_, share) in _OURS.items():
        yield _worst_p(logs, share) if (logs := _values(columns["ours"], attack, name)) else ""
    z, found = (_values(columns["ours"], attack, f"prose, {name}") for name in (f"z at {PROSE_TOKENS:,}", "detected"))
    yield ("**{:.1f}**" if all(found) else "{:.1f}").format(min(z)).replace("-", "−") if z else ""
    for rows in list(columns.values())[1:]:
        yield f"{fmean(passed):.0%}" if (passed := _values(rows, attack, "ESR")) else ""


def markdown(columns, attacks):
    """`columns` holds the saved rows of ours, and then of each baseline."""
    head = ["attack", "cost", *(heading for heading, _ in _OURS.values()), "prose, z", *list(columns)[1:]]
    rows = [[attack, *_cells(columns, attack)] for attack in [*attacks, "innocent: the unmarked model"]]
    return "\n".join("| " + " | ".join(row) + " |" for row in [head, ["---"] * len(head), *rows])
