"""The key store: a file for each key, and notes on the weights that it marked. It lies outside any cache."""

import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from platformdirs import user_data_path

from ..errors import EditMarkError
from ..io.files import PathLike, user_path, write_file
from ..io.text import read_text
from .key import FORMAT, WatermarkKey

KeyLike = WatermarkKey | PathLike
_SUFFIX = ".key.json"


def home() -> Path:
    """Return the store's folder."""
    return user_path(os.environ.get("EDITMARK_HOME") or user_data_path("editmark", appauthor=False)).absolute()


def key_path(key: WatermarkKey) -> Path:
    return home() / f"{key.fingerprint}{_SUFFIX}"


def stored_paths() -> list[Path]:
    return sorted(home().glob(f"*{_SUFFIX}"))


def store_key(key: WatermarkKey) -> Path:
    """Make sure that the store holds `key`."""
    with suppress(OSError):  # Saving reports a folder that can't be made.
        home().mkdir(mode=0o700, parents=True, exist_ok=True)
    return key.save(key_path(key))


def resolve_key(key: KeyLike) -> WatermarkKey:
    """Return a key, given the key itself, its path, or the start of a stored key's fingerprint."""
    if isinstance(key, WatermarkKey):
        return key
    if not isinstance(key, (str, os.PathLike)):
        raise EditMarkError(f"The key is of type {type(key).__name__}. Pass a WatermarkKey or its file's path.")
    name = os.fspath(key)
    # Errors quote the path, so a secret given in its place must stop here.
    if (FORMAT in name and "{" in name) or re.fullmatch(r"[0-9a-f]{64}", name):
        raise EditMarkError("That is a key's content. Pass its path or fingerprint; see `editmark keys import`.")
    if re.fullmatch(r"[0-9a-f]{4,16}", name) and not os.path.exists(name):
        found = [path for path in stored_paths() if path.name.startswith(name)]
        if len(found) != 1:
            raise EditMarkError(f"{len(found)} stored keys start with {name}. See `editmark keys list`.")
        return WatermarkKey.load(found[0])
    return WatermarkKey.load(key)


def write_output(path: PathLike, text: str, *, private: bool = True) -> Path:
    """Write a report or an export, but never over a key file."""
    head = ""
    if os.path.isfile(user_path(path)):
        with suppress(EditMarkError):
            head = read_text(path, "file", 4000)
    if f'"{FORMAT}"' in head:
        raise EditMarkError(f"{path} is a key file, and is never written over. Choose another path.")
    return write_file(path, text.encode(), private=private)


@dataclass(frozen=True)
class MarkNote:
    """A note that a key was embedded in some weights. Notes help to find the layer again; no verdict rests on them."""

    fingerprint: str
    layer: str
    digest: str  # Of the marked matrix.
    kl: float
    marked_at: str
    first_token_kl: float | None = None  # With it, `kl` is along a chat model's replies. Without, it is on text.


def save_note(mark: MarkNote) -> None:
    path = home() / f"{mark.fingerprint}.marks" / f"{mark.digest[:16]}.json"
    write_file(path, json.dumps({"version": 1, **asdict(mark)}, indent=2).encode())


def load_notes(key: WatermarkKey | None = None) -> list[MarkNote]:
    """Return the notes of one key, or of all keys, newest first."""
    marks = []
    for path in home().glob(f"{key.fingerprint if key else '*'}.marks/*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(path.read_bytes())
            marks.append(MarkNote(**{name: record[name] for name in MarkNote.__annotations__ if name in record}))
    return sorted(marks, key=lambda mark: mark.marked_at, reverse=True)
