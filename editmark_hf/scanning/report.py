"""A scan's results. They hold nothing of the key but its fingerprint."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..config import RELEASE
from ..evidence.base import KINDS
from ..io.display import pluralise, render_template
from ..io.files import PathLike
from ..io.reports import write_report


@dataclass(frozen=True)
class ScanRow:
    """One repo.

    Attributes:
        revision: The commit that was read.
        p_value: Corrected for the number of repos. None if it wasn't read.
        z: How far its weights follow the seal. Chance gives 0, give or take 1.
        error: Why it wasn't read, or not all of it. Such a repo isn't cleared.
    """

    repo: str
    revision: str | None = None
    detected: bool = False
    provable: bool = False
    p_value: float | None = None
    z: float | None = None
    error: str | None = None

    def __bool__(self) -> bool:
        return self.detected

    @property
    def status(self) -> str:
        """`"detected"`, `"not detected"` or `"unread"`."""
        return "detected" if self.detected else "unread" if self.error else "not detected"


@dataclass(frozen=True)
class Scan:
    """The rows of a scan, the strongest first and the unread last. It is true if any repo has the seal."""

    rows: tuple[ScanRow, ...]
    alpha: float = field(repr=False)
    fingerprint: str = field(repr=False)
    scanned_at: str = field(repr=False)
    version: str = field(default=RELEASE, repr=False)

    def __bool__(self) -> bool:
        return any(self.rows)

    def __iter__(self) -> Iterator[ScanRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> ScanRow:
        return self.rows[index]

    @property
    def detected(self) -> list[str]:
        """The repos that have the seal."""
        return [row.repo for row in self.rows if row.detected]

    @property
    def unread(self) -> list[str]:
        """The repos that couldn't be read, and so aren't cleared."""
        return [row.repo for row in self.rows if row.status == "unread"]

    def to_dict(self) -> dict[str, Any]:
        rows = [asdict(row) | {"status": row.status} for row in self.rows]
        return vars(self) | {"rows": rows, "detected": self.detected, "unread": self.unread}

    def save_report(self, path: PathLike) -> Path:
        """Write the table as one self-contained HTML page."""
        values = {"kinds": KINDS, "scan": self, "table": scan_table(self), "summary": summary(self)}
        return write_report(path, render_template("scanning/report.html", **values))


def scan_table(scan: Scan) -> list[list[str]]:
    """Return the table's cells: a header, then a row for each repo."""
    table = [["Repo", "Commit", "z", "p-value", "Result"]]
    for row in scan.rows:
        numbers = ["", ""] if row.p_value is None else [f"{row.z:.1f}", f"{row.p_value:.2g}"]
        found = "SEAL FOUND, provable" if row.provable else "SEAL FOUND"
        results = {"detected": found, "unread": f"NOT READ: {row.error}"}
        table.append([row.repo, (row.revision or "")[:8], *numbers, results.get(row.status, "no seal found")])
    return table


def summary(scan: Scan) -> str:
    unread = f" {len(scan.unread):,} could not be read, and may still carry it." if scan.unread else ""
    return f"The seal was found in {len(scan.detected):,} of {pluralise(len(scan), 'repo')}.{unread}"
