"""A scan's results. They hold nothing of a key but its fingerprint and its label."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..config import RELEASE
from ..evidence.base import KINDS
from ..io.display import pluralise, render_template
from ..io.files import PathLike
from ..io.reports import write_report
from ..scheme.store import key_name


@dataclass(frozen=True)
class ScanRow:
    """One repo, or one of its other revisions.

    Attributes:
        revision: The commit that was read.
        p_value: Corrected for the number of repos and keys. None if it wasn't read.
        z: How far its weights follow the seal. Chance gives 0, give or take 1.
        error: Why it wasn't read, or not all of it. Such a repo isn't cleared.
        reason: With an `error`: "gone", "gated", "disabled", "unreadable" for its files, or "failed" for the Hub.
        fingerprint: That of the key which fits best, and which the numbers are about. `label` is its label.
        other_keys: The `p_value` of each further key whose seal it has, by its fingerprint.
        needs_original: Whether the detection rests on `original`.
        path: The repos from a `base_model` down to this one, as their cards name them.
        ref: For another revision, the branch, tag or pull request that leads to it.
        change: In a scan for what is new, "new" or "changed".
    """

    repo: str
    revision: str | None = None
    detected: bool = False
    provable: bool = False
    p_value: float | None = None
    z: float | None = None
    error: str | None = None
    reason: str | None = None
    fingerprint: str | None = None
    label: str | None = field(default=None, repr=False)
    other_keys: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    needs_original: bool = field(default=False, repr=False)
    path: tuple[str, ...] = field(default=(), repr=False)
    ref: str | None = field(default=None, repr=False)
    change: str | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.detected

    @property
    def status(self) -> str:
        """`"detected"`, `"not detected"` or `"unread"`."""
        return "detected" if self.detected else "unread" if self.error else "not detected"


@dataclass(frozen=True)
class ScanKey:
    """A key that a scan looked for. `sealed` says whether it has a sealed release, or is None if the store can't."""

    fingerprint: str
    label: str | None
    sealed: bool | None

    def __str__(self) -> str:
        return key_name(self.fingerprint, self.label)


@dataclass(frozen=True)
class Scan:
    """The rows of a scan, the strongest first and the unread last. It is true if any of them has the seal.

    Attributes:
        fingerprint: That of the first of its `keys`.
        unchanged: In a scan for what is new, the rows that are left out of `rows`. Otherwise None.
    """

    rows: tuple[ScanRow, ...]
    alpha: float = field(repr=False)
    fingerprint: str = field(repr=False)
    scanned_at: str = field(repr=False)
    version: str = field(default=RELEASE, repr=False)
    keys: tuple[ScanKey, ...] = field(default=(), repr=False)
    unchanged: tuple[ScanRow, ...] | None = field(default=None, repr=False)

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
        """Return the scan as plain JSON values. Of the unchanged rows, it gives only how many have each status."""
        return vars(self) | {
            "rows": [asdict(row) | {"path": list(row.path), "status": row.status} for row in self.rows],
            "keys": [asdict(key) for key in self.keys],
            "unchanged": None if self.unchanged is None else dict(Counter(row.status for row in self.unchanged)),
            "detected": self.detected,
            "unread": self.unread,
        }

    def save_report(self, path: PathLike) -> Path:
        """Write the table as one self-contained HTML page."""
        values = {
            "kinds": KINDS,
            "scan": self,
            "table": scan_table(self),
            "summary": summary(self),
            "remarks": remarks(self),
        }
        return write_report(path, render_template("scanning/report.html", **values))


def _result(row: ScanRow, key_names: Mapping[str, str]) -> str:
    """Put a row's result into words. It names the keys that were found, if there are several to choose from."""
    if row.detected:
        text = "SEAL FOUND" + (", provable" if row.provable else ", with the original" if row.needs_original else "")
        if len(key_names) > 1:
            text += f": {', '.join(key_names[str(one)] for one in (row.fingerprint, *row.other_keys))}"
    elif row.reason == "gone":
        text = "NOT READ: It is gone. It was deleted or made private, or its name or revision is wrong."
    else:
        text = f"NOT READ: {row.error}" if row.error else "no seal found"
    return f"{text} ({row.change})" if row.change else text


def _name(row: ScanRow) -> str:
    """Return a row's repo with its path from the base, and for an earlier commit, the ref that it belongs to."""
    name = row.repo
    if row.ref and name.endswith(f"@{row.revision}"):
        name = f"{name.removesuffix(f'@{row.revision}')}, earlier in {row.ref}"
    return f"{name} (from {' > '.join(row.path[:-1])})" if row.path else name


def scan_table(scan: Scan) -> list[list[str]]:
    """Return the table's cells: a header, then a row for each repo."""
    key_names = {key.fingerprint: key.label or key.fingerprint for key in scan.keys}
    table = [["Repo", "Commit", "z", "p-value", "Result"]]
    for row in scan.rows:
        numbers = ["", ""] if row.p_value is None else [f"{row.z:.1f}", f"{row.p_value:.2g}"]
        table.append([_name(row), (row.revision or "")[:8], *numbers, _result(row, key_names)])
    return table


def summary(scan: Scan) -> str:
    unread = f" {len(scan.unread):,} could not be read, and may still carry it." if scan.unread else ""
    if scan.unchanged is None:
        return f"The seal was found in {len(scan.detected):,} of {pluralise(len(scan), 'repo')}.{unread}"
    counts = Counter(row.status for row in scan.unchanged)
    rest = f" {len(scan.unchanged):,} unchanged: {counts['detected']:,} with the seal, and {counts['unread']:,} unread."
    rest = rest if scan.unchanged else ""
    if not scan.rows:
        return f"Nothing is new.{rest}"
    changed = pluralise(len(scan), "new or changed repo")
    return f"The seal was found in {len(scan.detected):,} of {changed}.{unread}{rest}"


def remarks(scan: Scan) -> list[str]:
    """Say which keys were looked for, and of which no seal is known."""
    several = len(scan.keys) > 1
    said = [
        f"{'Keys' if several else 'Key'} {', '.join(map(str, scan.keys)) or scan.fingerprint}. "
        f"Each p-value is corrected for the number of repos{' and keys' if several else ''}."
    ]
    for key in scan.keys:
        if key.sealed is False:
            said.append(f"Key {key} has no seal to find, so this scan says nothing of its copies.")
        elif key.sealed is None:
            said.append(f"The key store records no seal for key {key}. A model that was never sealed shows nothing.")
    return said
