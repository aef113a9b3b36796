"""An audit's results. They hold no question, answer or layer name, so they can be shared."""

from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ..evidence.base import KINDS
from ..io.display import pluralise, render_template
from ..io.files import PathLike
from ..io.reports import write_report
from .attacks.catalogue import ATTACKS
from .damage import Damage

Table = list[list[str]]
"""A header, then the rows."""

_COLUMNS = ("replies", "likelihoods", "weights")  # The kinds of evidence that an audit tries.


@dataclass(frozen=True)
class AuditRow:
    """One attack at one strength. Where an attack has several trials, these are the mean `esr` and the worst p.

    Attributes:
        p_value: From all the evidence, as `detected` is. `evidence` has each kind's own, and `found_by` names those
            that were enough alone.
        needs_original: Whether the mark was found only by comparing with `original`.
        perplexity: Of the attacked model, on held-out text.
        leaked: For probes, the share that drew out most of a secret answer.
        skipped: Why the attack didn't run, if it didn't.
    """

    attack: str
    strength: float
    esr: float | None = None
    p_value: float | None = None
    detected: bool | None = None
    perplexity: float | None = None
    leaked: float | None = None
    skipped: str | None = None
    evidence: dict[str, float] = field(default_factory=dict, hash=False)
    found_by: tuple[str, ...] = ()
    needs_original: bool = False


@dataclass(frozen=True)
class AuditReport:
    """An audit's rows. `baseline` is the model before any attack. `damage` is None if there was no unmarked model."""

    model: str
    fingerprint: str
    baseline: AuditRow
    rows: tuple[AuditRow, ...]
    damage: Damage | None = None

    def to_dict(self) -> dict[str, Any]:
        whole = asdict(self)
        damage = whole["damage"] and whole["damage"] | {"changed": list(whole["damage"]["changed"])}
        baseline, *rows = (row | {"found_by": [*row["found_by"]]} for row in (whole["baseline"], *whole["rows"]))
        return whole | {"baseline": baseline, "rows": rows, "damage": damage}

    def save_report(self, path: PathLike) -> Path:
        """Write the table and plots as one self-contained HTML page."""
        measured = [row for row in self.rows if row.esr is not None and "prose" not in row.evidence]
        plots = [(ATTACKS[name], [row for row in measured if row.attack == name]) for name in ATTACKS]
        page = render_template(
            "audit/report.html",
            report=self,
            tried=[KINDS[kind] for kind in _COLUMNS],
            table=attack_table(self),
            figures=self.damage and damage_table(self.damage),
            changed=self.damage and changed_table(self.damage),
            cost=partial(thiefs_cost, self),
            plots=[plot for plot in plots if plot[1]],
        )
        return write_report(path, page, private=False)


def thiefs_cost(report: AuditReport, row: AuditRow) -> float:
    """Return the share by which an attack raised the perplexity."""
    before = report.baseline.perplexity
    return row.perplexity / before - 1 if row.perplexity and before else 0.0


def _strength(unit: str, value: float) -> str:
    """Put a strength as "8 bits" if its unit is counted, and else as "rank 4"."""
    if not unit.endswith("s"):
        return f"{unit} {value:g}"
    return f"1 {unit[:-1]}" if value == 1 else f"{value:,g} {unit}"


def _result(row: AuditRow) -> str:
    """Put a row's outcome into words."""
    if row.skipped:
        return f"skipped: {row.skipped}"
    if "prose" in row.evidence:
        return f"detected by prose, given the original (p = {row.p_value:.1g})" if row.detected else "lost"
    if row.esr is None:
        return f"{row.leaked:.1%} leak"
    if not row.detected:
        return "lost"
    found = f"detected by {', '.join(KINDS[kind].short for kind in row.found_by)}"
    return f"{found}, given the original" if row.needs_original else found


def attack_table(report: AuditReport, *, by_kind: bool = True) -> Table:
    """Return the cells of the table of attacks. Without a p-value for each kind of evidence, it fits a terminal."""
    p_columns = [f"p, {KINDS[kind].short}" for kind in _COLUMNS] if by_kind else ["p"]
    table = [["Attack", "Strength", "Exact", *p_columns, "Perplexity", "Result"]]
    for row in (report.baseline, *report.rows):
        attack = ATTACKS.get(row.attack)
        cells = [attack.title, _strength(attack.unit, row.strength)] if attack else ["None", ""]
        if "prose" in row.evidence or row.esr is None:
            cells += [""] * (len(p_columns) + 2)
        else:
            p_values = [row.evidence.get(kind) for kind in _COLUMNS] if by_kind else [row.p_value]
            cost = f"{row.perplexity:.1f} ({round(thiefs_cost(report, row), 3) + 0.0:+.1%})"  # Never -0.0%.
            cells += [f"{row.esr:.0%}", *("" if p is None else f"{p:.1g}" for p in p_values), cost]
        table.append([*cells, _result(row)])
    return table


def damage_table(damage: Damage) -> Table:
    return [
        ["Damage to replies", f"on {pluralise(damage.prompts, 'prompt')}"],
        ["KL at the first token", f"{damage.first_token_kl:.2g} nats"],
        ["KL over the reply", f"{damage.reply_kl:.2g} nats per token"],
        ["Replies that start alike", f"{damage.same_start:.0%}"],
    ]


def changed_table(damage: Damage) -> Table:
    table = [["Prompt", "Original", "Marked", "KL"]]
    for row in damage.changed:
        prompt = (f"[{_truncate(row.system)}] " if row.system else "") + _truncate(row.prompt)
        table.append([prompt, row.original, row.marked, f"{row.kl:.2g}"])
    return table


def _truncate(text: str, width: int = 200) -> str:
    return text if len(text) <= width else f"{text[: width - 1]}…"
