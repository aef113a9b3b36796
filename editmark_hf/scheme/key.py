"""The owner's key: the secret and message that every question and answer derives from, and its file."""

from __future__ import annotations

import json
import secrets
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from ..config import WatermarkConfig, message_bytes, paper_options, require_int, require_shape
from ..errors import EditMarkError
from ..io.files import PathLike, is_stream, user_path, write_file
from ..io.text import parse_json, read_text
from .exhibit import holds_exhibit, parse_part, stored_part
from .generator import Question
from .patterns import OwnerPatterns
from .randomness import FINGERPRINT_DIGITS, hmac_digest
from .secret import Secret

FORMAT = "editmark-key"
VERSION = 1
_HEAD_BYTES = 1 << 16


def _random_message(seed: int | None) -> bytes:
    """Return four bytes. The first is in no UTF-8 text, so they can't turn up in a model card by chance."""
    return b"\xff" + (secrets.token_bytes(3) if seed is None else hmac_digest(b"message", seed)[:3])


@dataclass(frozen=True, repr=False)
class WatermarkKey:
    """A private key. Whoever holds it can find, prove and remove the mark. Get one from `generate` or `load`."""

    _secret: bytes
    message: bytes
    _n: int
    _m: int
    _templates: int
    _opened: frozenset[int] = field(default=frozenset(), compare=False)  # The seal's open parts, as its file says.

    @classmethod
    def generate(cls, config: WatermarkConfig) -> WatermarkKey:
        """Make a new key. It is random, unless the config has a seed."""
        if not isinstance(config, WatermarkConfig):
            raise EditMarkError("The settings must be a WatermarkConfig, such as WatermarkConfig(seal=True).")
        message = _random_message(config.seed) if config.message is None else message_bytes(config.message)
        paper = paper_options(config)
        shape = (config.n, config.m, paper.templates if paper else 0)
        # A seed is mixed with the message. Otherwise two similar messages under one seed would share most of
        # their answers, and each key would accuse the other's model.
        secret = secrets.token_bytes(32) if config.seed is None else hmac_digest(b"seed", config.seed, message, *shape)
        return cls(secret, message, *shape)

    @property
    def scheme(self) -> str:
        """`"masked"` by default, or `"paper"`."""
        return "paper" if self._templates else "masked"

    @property
    def commitment(self) -> str:
        """A public hash that binds the secret, message and scheme, and reveals none of them."""
        # The secret is hashed as data: HMAC pads its key, so a key alone would not be bound.
        fields = (VERSION, self._secret, self.message, self._n, self._m, self._templates)
        return hmac_digest(b"editmark commitment", *fields).hex()

    @property
    def fingerprint(self) -> str:
        """The key's public, short name."""
        return self.commitment[:FINGERPRINT_DIGITS]

    def __repr__(self) -> str:
        return f"WatermarkKey({self.fingerprint})"

    def questions(self) -> list[Question]:
        """Return the secret questions with their answers: those that carry the message, then the check questions."""
        return list(self._questions)

    @cached_property
    def _questions(self) -> list[Question]:
        return secret_of(self).encode(self.message)

    def save(self, path: PathLike) -> Path:
        """Write the key with mode 0600. A file that holds anything else is never written over."""
        try:
            return write_file(path, json.dumps(key_record(self), indent=2).encode() + b"\n", replace=False)
        except FileExistsError:
            try:
                if self.load(path) == self:
                    return user_path(path)
            except EditMarkError:
                pass
        raise EditMarkError(f"{path} already exists and is not this key. Move it away, or choose another path.")

    @classmethod
    def load(cls, path: PathLike) -> WatermarkKey:
        """Read a key from its file."""
        return parse_key(read_key_text(path), f"The key file {path}", cls)


def secret_of(key: WatermarkKey) -> Secret:
    """Return a key's `Secret`. This is the only way in which the package reads it."""
    return Secret(key._secret, key._n, key._m, key._templates)  # noqa: SLF001


def opened_in_file(key: WatermarkKey) -> frozenset[int]:
    """Return the parts of its seal that the key's file listed as open. The key store may know of more."""
    return key._opened  # noqa: SLF001


def with_opened(key: WatermarkKey, parts: Collection[int]) -> WatermarkKey:
    """Return the same key, whose file will list these parts of its seal as open."""
    return key if {*parts} == opened_in_file(key) else replace(key, _opened=frozenset(parts))


def patterns_of(key: WatermarkKey) -> OwnerPatterns:
    """Return the patterns of a key's seal."""
    return secret_of(key).patterns(key.message)


def key_record(key: WatermarkKey) -> dict[str, Any]:
    """Return the JSON object of a key's file."""
    secret = secret_of(key)
    opened = [stored_part(part) for part in sorted(opened_in_file(key))]
    return {
        "format": FORMAT,
        "version": VERSION,
        "secret": secret.value.hex(),
        "message": key.message.hex(),
        "n": secret.n,
        "m": secret.m,
        "paper_templates": secret.templates,
        "commitment": key.commitment,
    } | ({"opened": opened} if opened else {})


def read_key_text(path: PathLike) -> str:
    """Read a key's file. Of a large file that is no key, only the start is read."""
    if is_stream(user_path(path)):
        return read_text(path, "key file")
    head = read_text(path, "key file", _HEAD_BYTES)
    return read_text(path, "key file") if FORMAT in head else head


def parse_key(text: str, origin: str, kind: type[WatermarkKey] = WatermarkKey) -> WatermarkKey:
    """Parse the text of a key file. `origin` names the file in errors."""
    if holds_exhibit(text):
        raise EditMarkError(
            f"{origin} is an exhibit, which stands for a key only in `verify`, `commitment` and `dossier`. "
            "Give the key itself."
        )
    try:
        record = parse_json(text)
        if record["format"] != FORMAT:
            raise ValueError
        if record["version"] <= VERSION:
            secret, message = bytes.fromhex(record["secret"]), bytes.fromhex(record["message"])
            n = record["n"]
            m = record["m"]
            templates = record["paper_templates"]
            require_shape(n, m)
            require_int("paper_templates", templates, 0, 4)
            opened = frozenset(map(parse_part, record.get("opened", ())))
            key = kind(secret, message_bytes(message), n, m, templates, opened)
            if record["version"] != VERSION or len(secret) != 32 or key.commitment != record["commitment"]:
                raise ValueError
            return key
    except (ValueError, KeyError, TypeError, RecursionError, EditMarkError):
        pass  # Raise outside the handler: a JSON error keeps the whole text, and so the secret.
    else:
        raise EditMarkError(f"{origin} comes from a newer release. Upgrade editmark_hf to open it.")
    raise EditMarkError(f"{origin} is corrupt, or is not an editmark key. Restore it from your backup.")
