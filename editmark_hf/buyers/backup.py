"""A key's backup: one file with the key and all that the store has on it. It opens as a key, too."""

import json
import os
import re
from dataclasses import astuple, dataclass
from pathlib import Path

from ..errors import EditMarkError, warn
from ..io.files import PathLike, user_path, write_file
from ..io.text import parse_json
from ..scheme import store
from ..scheme.key import WatermarkKey, key_record, opened_in_file, parse_key, read_key_text, with_opened
from ..scheme.opened_parts import Opening, openings, save_opening
from ..scheme.registrations import RegistrationFiles, save_registration, stored_registrations
from . import ledger

_DIGEST = re.compile("[0-9a-f]{64}")  # Files are named after digests, so nothing else may stand in for one.


@dataclass(frozen=True, repr=False)
class Backup:
    key: WatermarkKey
    entries: frozenset[ledger.Entry] = frozenset()
    notes: frozenset[store.MarkNote] = frozenset()
    label: str | None = None
    openings: frozenset[Opening] = frozenset()
    registrations: frozenset[RegistrationFiles] = frozenset()

    @classmethod
    def parse(cls, text: str, origin: str) -> "Backup":
        """Read a backup, or a key's file. `origin` names it in errors."""
        key = parse_key(text, origin)
        record = parse_json(text)
        try:
            entries = [
                ledger.parse_entry(one, f"A ledger entry in {origin[0].lower()}{origin[1:]}")
                for one in record.get("ledger", ())
            ]
            notes = [store.parse_note(one) for one in record.get("notes", ())]
            digests = [*(entry.patch_sha256 for entry in entries), *(note.digest for note in notes)]
            digests += [note.checksum for note in notes if note.checksum]
            if all(map(_DIGEST.fullmatch, digests)) and all(note.fingerprint == key.fingerprint for note in notes):
                label = record.get("label")
                if label and not store.is_label(label):
                    warn(f"{origin} has a label that isn't valid. Give the key another with `editmark keys label`.")
                opened = frozenset(map(Opening.parse, record.get("openings", ())))
                registered = frozenset(map(RegistrationFiles.parse, record.get("registrations", ())))
                label = label if store.is_label(label) else None
                return cls(key, frozenset(entries), frozenset(notes), label, opened, registered)
        except (KeyError, TypeError, ValueError):
            pass
        raise EditMarkError(f"{origin} has a corrupt ledger or notes. Use another backup, or take those out of it.")

    @classmethod
    def load(cls, path: PathLike) -> "Backup":
        return cls.parse(read_key_text(path), f"The key file {path}")

    @classmethod
    def of(cls, given: str) -> "Backup":
        """Gather all that the store has for a key, and all that the key's own file has."""
        path = user_path(store.require_no_secret(given))
        own = cls.load(given) if os.path.exists(path) and not os.path.isdir(path) else cls(store.resolve_key(given))
        opened = openings(own.key)
        stored = cls(
            with_opened(own.key, opened),
            frozenset(ledger.iter_entries(own.key, strict=False)),
            frozenset(store.load_notes(own.key)),
            store.label_of(own.key.fingerprint),
            frozenset(opening for opening in opened.values() if opening.opened_at),
            frozenset(stored_registrations(own.key.fingerprint)),
        )
        return stored.joined(own)

    def joined(self, other: "Backup") -> "Backup":
        return Backup(
            with_opened(self.key, opened_in_file(self.key) | opened_in_file(other.key)),
            self.entries | other.entries,
            self.notes | other.notes,
            self.label or other.label,
            self.openings | other.openings,
            self.registrations | other.registrations,
        )

    def _earliest_openings(self) -> list[Opening]:
        return sorted(self.openings, key=lambda opening: (opening.opened_at, opening.part))

    def text(self) -> str:
        record = key_record(self.key)
        if self.label:
            record["label"] = self.label
        if self.entries:
            record["ledger"] = [ledger.as_record(entry) for entry in sorted(self.entries, key=astuple)]
        if self.notes:
            record["notes"] = [
                store.note_record(note) for note in sorted(self.notes, key=lambda note: (note.marked_at, note.digest))
            ]
        if self.openings:
            record["openings"] = [opening.record() for opening in self._earliest_openings()]
        if self.registrations:
            ordered = sorted(self.registrations, key=lambda files: (files.document, files.token or b""))
            record["registrations"] = [files.record() for files in ordered]
        return json.dumps(record, indent=2) + "\n"

    def save(self, path: PathLike) -> Path:
        """Write it with mode 0600. An earlier backup of this key is added to, and nothing else is written over."""
        target = self.key.save(path)
        if target.resolve() == store.key_path(self.key).resolve():
            raise EditMarkError(f"{path} is the key's own file in the store. Back it up to another place.")
        return write_file(target, self.joined(Backup.load(target)).text().encode())

    def restore(self) -> Path:
        """Add it to the key store, which keeps whatever it has. Return the key's path there."""
        path = store.store_key(self.key)
        for entry in sorted(self.entries, key=astuple):
            ledger.record(self.key, entry)
        for note in self.notes:
            if not store.note_path(note).exists():
                store.save_note(note)
        for opening in [*self._earliest_openings(), *map(Opening, opened_in_file(self.key))]:
            save_opening(self.key, opening)
        for files in self.registrations:
            save_registration(self.key.fingerprint, files)
        if self.label and not store.label_of(self.key.fingerprint):
            try:
                store.save_label(self.key, self.label)
            except EditMarkError as error:
                warn(f"The key is stored without its label. {error}")
        return path
