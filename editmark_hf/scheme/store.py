"""The key store: a file for each key, its label, and notes on the weights that it marked. It lies outside any cache."""

import json
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from platformdirs import user_data_path

from ..errors import EditMarkError
from ..io.files import PathLike, is_stream, user_path, write_file
from ..io.text import read_text
from .exhibit import Exhibit, holds_exhibit, parse_exhibit
from .key import FORMAT, WatermarkKey, opened_in_file, parse_key, read_key_text, with_opened

KeyLike = WatermarkKey | PathLike
Keys = KeyLike | Iterable[KeyLike]
_SUFFIX = ".key.json"
_LABEL_SUFFIX = ".label.json"
_FINGERPRINT = re.compile(r"[0-9a-f]{4,16}")


def home() -> Path:
    """Return the store's folder."""
    return user_path(os.environ.get("EDITMARK_HOME") or user_data_path("editmark", appauthor=False)).absolute()


def key_path(key: WatermarkKey) -> Path:
    return home() / f"{key.fingerprint}{_SUFFIX}"


def stored_paths(folder: Path | None = None) -> list[Path]:
    return sorted((folder or home()).glob(f"*{_SUFFIX}"))


def make_home() -> None:
    """Create the store's folder, for its owner alone."""
    with suppress(OSError):  # Saving reports a folder that can't be made.
        home().mkdir(mode=0o700, parents=True, exist_ok=True)


def store_key(key: WatermarkKey) -> Path:
    """Make sure that the store holds `key`."""
    make_home()
    return key.save(key_path(key))


def require_no_secret(name: str) -> str:
    """Refuse a key's content in place of its path, since errors quote the path."""
    if ((FORMAT in name or holds_exhibit(name)) and "{" in name) or re.fullmatch(r"[0-9a-f]{64}", name):
        raise EditMarkError("That is a key's content. Give its path or fingerprint; see `editmark keys import`.")
    return name


def stored_keys() -> list[WatermarkKey]:
    """Return every key in the store that can be read."""
    keys = []
    for path in stored_paths():
        with suppress(EditMarkError):
            keys.append(WatermarkKey.load(path))
    return keys


def _label_path(fingerprint: str) -> Path:
    return home() / f"{fingerprint}{_LABEL_SUFFIX}"


def is_label(text: object) -> bool:
    """Say whether a text may be a label, which can't be taken for a fingerprint, a path or a flag."""
    if not isinstance(text, str) or not text.isprintable() or _FINGERPRINT.fullmatch(text.lower()):
        return False
    return bool(re.fullmatch(r"\w([^/\\]{0,62}\S)?", text)) and not text.lower().endswith((".json", "/", "\\"))


def label_of(fingerprint: str) -> str | None:
    """Return the label of the key with this fingerprint, if the store has one."""
    with suppress(OSError, ValueError, KeyError, TypeError, EditMarkError):
        label = json.loads(_label_path(fingerprint).read_bytes())["label"]
        return label if is_label(label) else None
    return None


def key_name(fingerprint: str, label: str | None = None) -> str:
    """Name a key in a message: by its fingerprint, and any label, which by default is the store's."""
    label = label or label_of(fingerprint)
    return f"{fingerprint} ({label})" if label else fingerprint


def labelled(label: str) -> list[Path]:
    """Return the files of the stored keys that have a label, in any case. There is one at most, unless edited in."""
    wanted = unicodedata.normalize("NFC", label).casefold()
    labels = {path: label_of(path.name.removesuffix(_SUFFIX)) for path in stored_paths()}
    return [path for path, own in labels.items() if own and unicodedata.normalize("NFC", own).casefold() == wanted]


def require_free_label(label: str, key: WatermarkKey | None = None) -> None:
    """Refuse a text that is no label, or that a key other than this one has."""
    if not is_label(require_no_secret(label)):
        raise EditMarkError(
            "That can't be a label. Give a name such as 'chat-8b': up to 64 characters that start with a letter or a "
            "digit, hold no slash, and don't look like a fingerprint or a JSON file."
        )
    if others := [path for path in labelled(label) if key is None or path != key_path(key)]:
        raise EditMarkError(f"Key {others[0].name.removesuffix(_SUFFIX)} has the label {label}. Choose another.")


def save_label(key: WatermarkKey, label: str) -> None:
    """Give a key a label in place of any earlier one, and make sure that the store holds the key."""
    require_free_label(label, key)
    store_key(key)
    write_file(_label_path(key.fingerprint), json.dumps({"version": 1, "label": label}).encode())


def resolve_key(key: KeyLike) -> WatermarkKey:
    """Return a key, given the key itself, its path, or a stored key's label or the start of its fingerprint."""
    if isinstance(key, WatermarkKey):
        return key
    if not isinstance(key, (str, os.PathLike)):
        raise EditMarkError(f"The key is of type {type(key).__name__}. Pass a WatermarkKey or its file's path.")
    name = require_no_secret(os.fspath(key))
    if _FINGERPRINT.fullmatch(name) and not os.path.exists(name):
        found = [path for path in stored_paths() if path.name.startswith(name)]
        if len(found) != 1:
            raise EditMarkError(f"{len(found)} stored keys start with {name}. See `editmark keys list`.")
        return WatermarkKey.load(found[0])
    # A model's folder may well have the name of its key's label.
    if isinstance(key, str) and is_label(name) and (os.path.isdir(name) or not os.path.lexists(name)):
        if len(found := labelled(name)) == 1:
            return WatermarkKey.load(found[0])
        if found or not os.path.isdir(name):
            raise EditMarkError(
                f"Cannot read the key {name}: there is no such file, and {len(found)} stored keys have that label. "
                "See `editmark keys list`."
            )
    return WatermarkKey.load(key)


def read_exhibit(path: PathLike) -> Exhibit:
    return parse_exhibit(read_text(require_no_secret(os.fspath(path)), "exhibit", 1 << 16), f"The exhibit {path}")


def resolve_key_or_exhibit(given: KeyLike | Exhibit) -> WatermarkKey | Exhibit:
    """Return what `resolve_key` does, or else the exhibit that a file holds."""
    if isinstance(given, Exhibit):
        return given
    if isinstance(given, (str, os.PathLike)):
        path = user_path(require_no_secret(os.fspath(given)))
        if os.path.isfile(path) or is_stream(path):
            text = read_key_text(given)
            if holds_exhibit(text):
                return parse_exhibit(text, f"The exhibit {given}")
            return parse_key(text, f"The key file {given}")
    return resolve_key(given)


def _as_list(keys: Keys) -> list[Any]:
    is_several = isinstance(keys, Iterable) and not isinstance(keys, (str, bytes, Mapping))
    given: Any = keys if is_several else [keys]
    if not (listed := list(given)):
        raise EditMarkError("The list of keys is empty. Give at least one.")
    return listed


def _each_once(keys: Iterable[WatermarkKey]) -> list[WatermarkKey]:
    """Drop repeated keys. One that came from several files keeps the open parts that any of them lists."""
    opened: dict[WatermarkKey, frozenset[int]] = defaultdict(frozenset)
    for key in keys:
        opened[key] |= opened_in_file(key)
    return [with_opened(key, parts) for key, parts in opened.items()]


def resolve_keys(keys: Keys) -> list[WatermarkKey]:
    """Return each of one or more keys once."""
    return _each_once(map(resolve_key, _as_list(keys)))


def resolve_keys_or_exhibits(keys: Keys) -> list[Any]:
    """Return each of one or more keys once, or else each of one or more exhibits."""
    resolved = [*map(resolve_key_or_exhibit, _as_list(keys))]
    own = [key for key in resolved if isinstance(key, WatermarkKey)]
    if 0 < len(own) < len(resolved):
        raise EditMarkError("Keys and exhibits can't be tried together. Give the one or the other.")
    return _each_once(own) or list(dict.fromkeys(resolved))


@dataclass(frozen=True)
class MarkNote:
    """A note on one release: weights that a key was embedded in. No verdict rests on notes."""

    fingerprint: str
    layer: str
    digest: str  # Of the marked matrix.
    kl: float
    marked_at: str
    first_token_kl: float | None = None  # With it, `kl` is along a chat model's replies. Without, it is on text.
    release: str = ""
    sealed: bool | None = None  # None if the note doesn't say.
    checksum: str = ""  # Of all the weights.
    files: dict[str, str] = field(default_factory=dict, compare=False)  # The SHA-256 of each file of saved weights.
    sample: dict[str, str] = field(default_factory=dict, compare=False, repr=False)  # A few of the weights.
    model: str = field(default="", compare=False)  # The repo or folder that it was loaded from.
    seal_version: int = 1  # The highest that it has, if it is sealed.
    answers: bool = True  # False if it has the seal alone.

    @property
    def name(self) -> str:
        """The release's name. One that was given none goes by its digest."""
        return self.release or self.digest[:8]

    @property
    def weights_id(self) -> str:
        """What identifies its weights: the checksum of all of them, or without one the marked matrix's digest."""
        return self.checksum or self.digest


def note_path(mark: MarkNote) -> Path:
    return home() / f"{mark.fingerprint}.marks" / f"{mark.weights_id[:16]}.json"


def note_record(mark: MarkNote) -> dict[str, Any]:
    return {"version": 1, **asdict(mark)}


def parse_note(record: Any) -> MarkNote:
    """Return the note in a JSON object. Raise a TypeError if it holds none."""
    note = MarkNote(**{name: record[name] for name in MarkNote.__annotations__ if name in record})
    if not isinstance(note.files, dict) or not isinstance(note.sample, dict):
        raise TypeError("not a note")
    texts = [note.fingerprint, note.layer, note.digest, note.marked_at, note.release, note.checksum, note.model]
    texts += [*note.files.values(), *note.sample.values()]
    numbers = (note.kl, note.first_token_kl or 0, note.sealed or 0, note.seal_version, note.answers)
    if not all(isinstance(text, str) for text in texts) or not all(isinstance(kl, int | float) for kl in numbers):
        raise TypeError("not a note")
    return note


def save_note(mark: MarkNote) -> None:
    write_file(note_path(mark), json.dumps(note_record(mark), indent=2).encode())


def load_notes(key: WatermarkKey | None = None) -> list[MarkNote]:
    """Return the notes of one key, or of all keys, newest first."""
    return notes_of(key.fingerprint if key else "*")


def notes_of(fingerprint: str) -> list[MarkNote]:
    """Return the notes of the key with this fingerprint, newest first."""
    marks = []
    for path in home().glob(f"{fingerprint}.marks/*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            marks.append(parse_note(json.loads(path.read_bytes())))
    return sorted(marks, key=lambda mark: mark.marked_at, reverse=True)


def is_sealed(key: WatermarkKey) -> bool | None:
    """Say whether any of a key's releases has the seal, or return None if the notes don't tell."""
    said = {note.sealed for note in load_notes(key)}
    return True if True in said else False if said == {False} else None
