"""What earlier scans found, so that the next can report only what has changed. Each key has a file in the store."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from filelock import FileLock

from ..errors import EditMarkError, warn
from ..io.files import write_file
from ..scheme import store
from .report import ScanRow

FORMAT = "editmark-scans"
VERSION = 1


@dataclass(frozen=True)
class _Seen:
    """A repo as it last was under one key."""

    state: str  # "detected", "not detected", or the reason why it was unread.
    content: str | None = None
    searches: tuple[str, ...] = ()  # Those that listed it. They look for it once they no longer do.


def _state(row: ScanRow, fingerprint: str) -> str:
    if row.detected and fingerprint in (row.fingerprint, *row.other_keys):
        return "detected"
    return row.reason or "not detected"


def _load(path: Path) -> dict[str, _Seen] | None:
    """Return the repos in a key's file, which are none if it is missing. Return None if it is damaged."""
    try:
        record = json.loads(path.read_bytes())
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise EditMarkError(f"{path} comes from a newer release. Upgrade editmark_hf to open it.")
        repos = record["repos"].items()
        return {name: _Seen(one["state"], one["content"], tuple(one["searches"])) for name, one in repos}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


class History:
    """The last result of each repo under each key. Scans with an original see more, so they have their own."""

    def __init__(self, fingerprints: Sequence[str], has_original: bool) -> None:
        suffix = ".scans-with-original.json" if has_original else ".scans.json"
        self._paths = {fingerprint: store.home() / f"{fingerprint}{suffix}" for fingerprint in fingerprints}
        self._seen: dict[str, dict[str, _Seen]] = {}
        for fingerprint, path in self._paths.items():
            if (seen := _load(path)) is None:
                warn(f"{path} can't be read, so every repo counts as new.")
            self._seen[fingerprint] = seen or {}

    def listed_by(self, search: str) -> list[str]:
        """Return the repos that a search listed before."""
        entries = (item for seen in self._seen.values() for item in seen.items())
        return sorted({name for name, one in entries if search in one.searches})

    def change(self, row: ScanRow, content: str | None) -> str | None:
        """Return "new" or "changed" if a row is to be reported. A failure always is, since it may hide anything."""
        before = {fingerprint: seen[row.repo] for fingerprint, seen in self._seen.items() if row.repo in seen}
        if not before:
            return "new"
        for fingerprint in self._seen:
            state = _state(row, fingerprint)
            last = before.get(fingerprint)
            if state == "failed" or (state == "detected" if last is None else state != last.state):
                return "changed"
            if last and content and content != last.content:
                return "changed"
        return None

    def record(
        self, rows: Sequence[ScanRow], contents: Mapping[str, str | None], search: str, listed: Collection[str]
    ) -> None:
        """Add a scan's rows to each key's file. `listed` are those that its `search` found."""
        store.make_home()
        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(store.home() / "scans.lock"))
            for fingerprint, path in self._paths.items():
                # It is read again, since another scan may have ended meanwhile.
                seen = _load(path) or {}
                for row in rows:
                    last = seen.get(row.repo)
                    now = _Seen(_state(row, fingerprint), contents[row.repo])
                    searches = {*(last.searches if last else ())}
                    if row.repo in listed:
                        searches.add(search)
                    elif now.state in ("not detected", "gone"):
                        searches.discard(search)
                    kept = last if last and now.state == "failed" else now
                    seen[row.repo] = replace(kept, searches=tuple(sorted(searches)))
                repos = {name: asdict(one) for name, one in seen.items()}
                write_file(path, json.dumps({"format": FORMAT, "version": VERSION, "repos": repos}).encode())
