"""Notes, beside a key, on the weights that it has marked. They help; nothing depends on them for a verdict."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass

from ..io.files import write_file
from ..scheme.key import WatermarkKey
from ..scheme.store import home


@dataclass(frozen=True)
class Mark:
    fingerprint: str
    layer: str
    digest: str  # Of the marked matrix.
    kl: float
    marked_at: str
    first_token_kl: float | None = None  # With it, `kl` is along a chat model's replies. Without, it is on text.


def remember(mark: Mark) -> None:
    path = home() / f"{mark.fingerprint}.marks" / f"{mark.digest[:16]}.json"
    write_file(path, json.dumps({"version": 1, **asdict(mark)}, indent=2).encode())


def recall(key: WatermarkKey | None = None) -> list[Mark]:
    """The notes on one key, or on all, newest first."""
    marks = []
    for path in home().glob(f"{key.fingerprint if key else '*'}.marks/*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(path.read_bytes())
            marks.append(Mark(**{name: record[name] for name in Mark.__annotations__ if name in record}))
    return sorted(marks, key=lambda mark: mark.marked_at, reverse=True)
