"""A suspect's prose on disk: JSON Lines that grow as it writes. A kill costs at most the last line."""

import hashlib
import json
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...errors import EditMarkError
from ...io.display import join_names
from ...io.files import PathLike, require_no_stream, timestamp, user_path, write_file
from ...io.records import Passage
from ...io.text import decode_text, parse_json, read_bytes, read_text
from ...scheme.store import home

FORMAT = "editmark-prose"
VERSION = 1
_MAX_CORRECTION = 1e6


def is_transcript(path: PathLike) -> bool:
    """Say whether a file is a transcript. A pipe never counts, since it can be read only once."""
    if "\n" in str(path) or len(str(path)) > 1000 or not os.path.isfile(user_path(path)):
        return False
    return f'"{FORMAT}"' in decode_text(read_bytes(path, "text file", 800))[:200]


def _parse_corrections(stored: Any) -> dict[bytes, float]:
    """Read a passage's corrections. A token's bytes are written as Latin-1, and anything else is left out."""
    pairs = stored.items() if isinstance(stored, dict) else ()
    return {
        token.encode("latin-1"): value
        for token, value in pairs
        if max(token, default="") <= "\xff" and type(value) in (int, float) and abs(value) <= _MAX_CORRECTION
    }


def _passage_record(passage: Passage) -> dict[str, Any]:
    record = {"prompt": passage.prompt, "reply": passage.text, "raw": passage.raw, "tokens": passage.tokens}
    corrections = {token.decode("latin-1"): value for token, value in passage.corrections.items()}
    return record | {"corrections": corrections} if corrections else record


def read(path: PathLike) -> tuple[dict[str, Any], list[Passage]]:
    """Return a transcript's header and its passages."""
    header: dict[str, Any] = {}
    passages = []
    for line in read_text(path, "transcript").split("\n"):
        with suppress(ValueError, KeyError, TypeError, AttributeError, OverflowError):  # Such as a line cut short.
            record = parse_json(line)
            if record.get("format") == FORMAT:
                header = header or record | {"version": int(record["version"])}
            elif isinstance(record["prompt"], str) and isinstance(record["reply"], str):
                passage = Passage(record["prompt"], record["reply"], bool(record["raw"]), int(record["tokens"]))
                passages.append(replace(passage, corrections=_parse_corrections(record.get("corrections"))))
    if not header:
        raise EditMarkError(f"{path} is not a transcript, and is never written over. Name a new file.")
    if header["version"] > VERSION:
        raise EditMarkError(f"The transcript {path} comes from a newer release. Upgrade editmark_hf.")
    return header, passages


def _json_line(record: dict[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


@dataclass(repr=False)
class Transcript:
    path: Path
    started_at: str
    passages: list[Passage]
    pending: bool  # Whether it lies where the next run against this suspect would resume it.

    @classmethod
    def open(cls, path: PathLike | None, name: str, identity: str | None) -> "Transcript":
        """Start a transcript, or resume one. Its `identity` must match, so that no other suspect's text is used."""
        digest = hashlib.sha256(ascii(identity or name).encode()).hexdigest()[:32]
        default = f"{digest}.unfinished.jsonl" if identity else _final_name()
        file = user_path(path) if path is not None else home() / "prose" / default
        require_no_stream(file, "A transcript is read again as it grows, so name a new file.")
        header = {"format": FORMAT, "version": VERSION, "suspect": name, "identity": digest, "started_at": timestamp()}
        if path is None:
            with suppress(OSError):  # Writing says why.
                home().mkdir(mode=0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError):
            write_file(file, _json_line(header), replace=file.is_file() and not file.stat().st_size)
        header, passages = read(file)
        if header.get("identity") != digest:
            raise EditMarkError(
                f"{file} holds the text of another suspect or model, {join_names([str(header.get('suspect'))[:200]])}. "
                "Name a new transcript, or judge that one as `text`."
            )
        text = read_text(file, "transcript").strip().encode() + b"\n"
        if text != file.read_bytes():  # So that lines can be added, however it was saved or cut.
            write_file(file, text)
        return cls(file, str(header.get("started_at"))[:20], passages, path is None and bool(identity))

    def add(self, passages: Sequence[Passage]) -> None:
        records = map(_passage_record, passages)
        try:
            with self.path.open("r+b") as file:  # If it is gone, no file without a header takes its place.
                file.seek(0, os.SEEK_END)
                file.write(b"".join(map(_json_line, records)))
        except OSError as error:
            raise EditMarkError(f"Cannot add to {self.path}: {error.strerror}. Make room, and run again.") from None
        self.passages += passages

    def finish(self) -> None:
        """Rename a pending transcript, so that the next run starts afresh. A server may change its model."""
        if self.pending:
            with suppress(OSError):
                self.path = self.path.rename(self.path.with_name(_final_name()))
                self.pending = False


def _final_name() -> str:
    return f"{timestamp()[:10]}-{secrets.token_hex(4)}.jsonl"
