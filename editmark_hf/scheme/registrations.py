"""The key store's copy of each registration and its timestamp token, so that a lost folder or repo loses no date."""

import base64
import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io.files import write_file
from . import store

FILE = "editmark.json"
TOKEN_FILE = f"{FILE}.tsr"


@dataclass(frozen=True, repr=False)
class RegistrationFiles:
    """The exact bytes of an `editmark.json`, and of the RFC 3161 response that dates it, if any."""

    document: bytes
    token: bytes | None = None

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.document).hexdigest()

    def by_name(self) -> dict[str, bytes]:
        return {FILE: self.document} | ({TOKEN_FILE: self.token} if self.token else {})

    def record(self) -> dict[str, str]:
        """Return the files as a JSON object, for a backup."""
        return {name: base64.b64encode(data).decode() for name, data in self.by_name().items()}

    @classmethod
    def parse(cls, record: Any) -> "RegistrationFiles":
        """Return the files in a JSON object. Raise a ValueError, KeyError or TypeError if it holds none."""
        token = base64.b64decode(record[TOKEN_FILE]) if TOKEN_FILE in record else None
        return cls(base64.b64decode(record[FILE]), token)


def _folder(fingerprint: str) -> Path:
    return store.home() / f"{fingerprint}.registrations"


def save_registration(fingerprint: str, files: RegistrationFiles) -> None:
    """Keep a copy. A token that is there already is the earlier one, and stays."""
    folder = _folder(fingerprint) / files.digest[:16]
    for name, data in files.by_name().items():
        with suppress(FileExistsError):
            write_file(folder / name, data, replace=False)


def stored_registrations(fingerprint: str) -> list[RegistrationFiles]:
    """Return a key's registrations, in the order in which they were stored."""
    found = []
    for path in _folder(fingerprint).glob(f"*/{FILE}"):
        with suppress(OSError):
            token = path.with_name(TOKEN_FILE)
            files = RegistrationFiles(path.read_bytes(), token.read_bytes() if token.exists() else None)
            found.append((path.stat().st_mtime_ns, files))
    return [files for _, files in sorted(found, key=lambda pair: pair[0])]


def registered_owner(fingerprint: str) -> str | None:
    """Return the owner's name in the last of a key's registrations that gives one."""
    for files in reversed(stored_registrations(fingerprint)):
        with suppress(ValueError, KeyError, TypeError):
            if owner := json.loads(files.document)["owner"]:
                return str(owner)
    return None
