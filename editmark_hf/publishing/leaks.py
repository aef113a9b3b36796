"""Looking for a key's secrets in whatever is about to leave the machine."""

import base64
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import EditMarkError
from ..scheme import store
from ..scheme.key import WatermarkKey, secret_of

_CHUNK = 1 << 24
_OVERLAP = 1 << 12
_GENERATED = re.compile(
    r"(config|tokenizer|vocab|merges|tokens|template|index)[\w.]*\.(json|txt|jinja|model)$|\.safetensors$"
)


def _squeezed(data: bytes) -> bytes:
    """Drop what encodings and line wrapping add: NUL bytes, as in UTF-16, and white space."""
    return data.translate(None, b"\0 \t\r\n").lower()


def _spellings(text: str) -> set[bytes]:
    """Return the forms in which a text may be stored: as it is, and escaped for JSON."""
    return {_squeezed(form.encode(errors="replace")) for form in (text, json.dumps(text)[1:-1])}


def _chunks(path: Path) -> Iterator[bytes]:
    """Yield a file's bytes in overlapping chunks."""
    with path.open("rb") as file:
        if path.suffix == ".safetensors":  # Only the header is text.
            yield file.read(min(int.from_bytes(file.read(8), "little"), _CHUNK))
            return
        tail = b""
        while chunk := file.read(_CHUNK):
            yield tail + chunk
            tail = chunk[-_OVERLAP:]


def _secrets(key: WatermarkKey | None) -> dict[str, set[bytes]]:
    """Return the byte strings to search for, by a description of what each would give away."""
    formats = {"an editmark key, patch or ledger": {b'"editmark-key"', b'"editmark-patch"', b'"editmark-ledger"'}}
    if key is None:
        return formats
    secret = secret_of(key).value
    return {
        "the key's secret": {_squeezed(s) for s in (secret, secret.hex().encode(), base64.b64encode(secret)[:40])},
        **formats,
        "a secret question": {form for question in key.questions() for form in _spellings(question.prompt)},
    }


def holds_secret(key: WatermarkKey | None, path: Path) -> bool:
    """Say whether a file is any key, note, patch or ledger, or holds this key's secret or one of its questions."""
    if path.parent.suffix == ".marks":
        return True
    needles = [needle for forms in _secrets(key).values() for needle in forms]
    return any(needle in chunk for chunk in map(_squeezed, _chunks(path)) for needle in needles)


class LeakScanner:
    """Refuses to publish anything that holds a key's secret, path, questions, answers, layer or message."""

    def __init__(self, key: WatermarkKey, given: store.KeyLike, repo_id: str, allow_message: bool) -> None:
        paths = {store.key_path(key).name}
        if not isinstance(given, WatermarkKey) and os.path.isfile(given):
            paths.add(os.path.abspath(given))
        self._needles = _secrets(key) | {"the key's path": {form for path in paths for form in _spellings(path)}}
        lists = (r"\D{1,6}".join(map(str, question.answer)) for question in key.questions() if question.count > 3)
        self._answers = [re.compile(rf"{numbers}(?!\d)".encode()) for numbers in lists]
        # From the stack's name on: what precedes it differs from class to class.
        self._layers = {re.sub(r"^.*?\.(?=\w+\.\d+\.)", "", mark.layer).encode() for mark in store.load_notes(key)}
        # A message that is part of the repo's name is public by the owner's choice.
        public = allow_message or key.message.lower() in repo_id.encode().lower()
        self._message = b"" if public else key.message

    def _holds_message(self, data: bytes, generated: bool) -> bool:
        """Say whether the data holds the watermark's message as a whole word, in any usual encoding."""
        # Any short string turns up by chance in a vocabulary or a config, and a very short one anywhere.
        if len(self._message) < (12 if generated else 3):
            return False
        text = self._message.decode(errors="replace")
        forms = {self._message, json.dumps(text)[1:-1].encode(), text.encode("utf-16-le"), self._message.hex().encode()}
        patterns = (re.escape(form.replace(b"\0", b"") or form) for form in forms)
        return any(re.search(rb"(?<![A-Za-z0-9])" + pattern + rb"(?![A-Za-z0-9])", data) for pattern in patterns)

    def check(self, where: str, data: bytes, *, generated: bool = False) -> None:
        """Raise if the data holds a secret.

        A `generated` file lists every layer and word, so those don't count in it.
        """
        squeezed = _squeezed(data)
        plain = data.replace(b"\0", b"")
        found = [what for what, needles in self._needles.items() if any(needle in squeezed for needle in needles)]
        if any(answer.search(plain) for answer in self._answers):
            found.append("a secret answer")
        if not generated and any(layer in plain for layer in self._layers):
            found.append("the edited layer's name")
        if found:
            raise EditMarkError(f"Nothing was published: {where} holds {found[0]}. Take it out, and run again.")
        if self._holds_message(plain, generated):
            raise EditMarkError(
                f"Nothing was published: {where} holds the watermark's message. "
                "Take it out, or set `allow_message` if it is no secret."
            )

    def check_file(self, name: str, path: Path) -> None:
        self.check("a file's name", name.encode(errors="replace"), generated=bool(_GENERATED.search(name)))
        for chunk in _chunks(path):
            self.check(name, chunk, generated=bool(_GENERATED.search(name)))
