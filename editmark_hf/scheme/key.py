"""The owner's key: the secret and message that every question and answer derives from, and its file."""

from __future__ import annotations

import json
import math
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ..config import WatermarkConfig, message_bytes, require_int, require_shape
from ..errors import EditMarkError
from ..files import PathLike, open_text, write_file
from . import codec
from .generator import Question, paper_questions, secret_questions
from .randomness import Stream, digest

FORMAT = "editmark-key"
VERSION = 1
CHECK_BITS = 96
_MAX_FILE_CHARS = 10_000


@dataclass(frozen=True, repr=False)
class WatermarkKey:
    """A private key. Whoever holds it can find, prove and remove the mark. Get one from `generate` or `load`."""

    _secret: bytes
    message: bytes
    _n: int
    _m: int
    _templates: int  # How many of the paper's templates it uses; 0 in the default, masked scheme.

    @classmethod
    def generate(cls, config: WatermarkConfig) -> WatermarkKey:
        if not isinstance(config, WatermarkConfig):
            raise EditMarkError("The settings must be a WatermarkConfig, such as WatermarkConfig(message='acme').")
        message = message_bytes(config.message)
        shape = (config.n, config.m, config._paper.templates if config._paper else 0)
        # A seed is mixed with the message. Otherwise two similar messages under one seed would share most of
        # their answers, and each key would accuse the other's model.
        secret = secrets.token_bytes(32) if config.seed is None else digest(b"seed", config.seed, message, *shape)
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
        return digest(b"editmark commitment", *fields).hex()

    @property
    def fingerprint(self) -> str:
        """The key's public, short name."""
        return self.commitment[:16]

    def __repr__(self) -> str:
        return f"WatermarkKey({self.fingerprint})"

    def questions(self) -> list[Question]:
        """The secret questions with their answers: those that carry the message, then the check questions."""
        return list(self._questions)

    @cached_property
    def _questions(self) -> list[Question]:
        words = codec.to_words(self.message, self._bits)
        if self._templates:
            blanks = paper_questions(self._secret, len(words), self._n, self._m, self._templates)
            ranks = words
        else:
            ranks = [(word + self._pad(i)) % self._ranks for i, word in enumerate(words)] + self._checks(self.message)
            blanks = secret_questions(self._secret, range(len(ranks)), self._n, self._m)
        return [
            replace(blank, answer=blank._encode(rank), check=i >= len(words))
            for i, (blank, rank) in enumerate(zip(blanks, ranks, strict=True))
        ]

    def _read_message(self, replies: Sequence[Sequence[int]]) -> bytes | None:
        """The paper's Decoder. It takes only the message's length from the key."""
        count = codec.word_count(len(self.message), self._bits)
        decoded = [codec.decode(r, self._n, self._m, q.low) for q, r in zip(self.questions(), replies, strict=True)]
        ranks = [rank for rank in decoded if rank is not None]
        if len(ranks) < len(decoded):
            return None
        if self._templates:
            return codec.from_words(ranks, self._bits, len(self.message))
        words = [(rank - self._pad(i)) % self._ranks for i, rank in enumerate(ranks[:count])]
        message = codec.from_words(words, self._bits, len(self.message))
        return message if message is not None and self._checks(message) == ranks[count:] else None

    @property
    def _bits(self) -> int:
        return codec.capacity(self._n, self._m)

    @property
    def _ranks(self) -> int:
        return math.perm(self._n, self._m)

    def _stream(self, *labels: str | bytes | int) -> Stream:
        return Stream(self._secret, *labels)

    def _pad(self, place: int) -> int:
        return self._stream("pad", place).below(self._ranks)

    def _checks(self, message: bytes) -> list[int]:
        stream = self._stream("check", message)
        return [stream.below(self._ranks) for _ in range(-(-CHECK_BITS // self._bits))]

    def save(self, path: PathLike) -> Path:
        """Write the key with mode 0600. A file that holds anything else is never written over."""
        record = {
            "format": FORMAT,
            "version": VERSION,
            "secret": self._secret.hex(),
            "message": self.message.hex(),
            "n": self._n,
            "m": self._m,
            "paper_templates": self._templates,
            "commitment": self.commitment,
        }
        try:
            return write_file(path, json.dumps(record, indent=2).encode() + b"\n", replace=False)
        except FileExistsError:
            try:
                if self.load(path) == self:
                    return Path(path).expanduser()
            except EditMarkError:
                pass
        raise EditMarkError(f"{path} already exists and is not this key. Move it away, or choose another path.")

    @classmethod
    def load(cls, path: PathLike) -> WatermarkKey:
        with open_text(path, "key file") as file:
            return cls._parse(file.read(_MAX_FILE_CHARS), f"The key file {path}")

    @classmethod
    def _parse(cls, text: str, origin: str) -> WatermarkKey:
        try:
            record = json.loads(text)
            if record["format"] != FORMAT:
                raise ValueError
            if record["version"] <= VERSION:
                secret, message = bytes.fromhex(record["secret"]), bytes.fromhex(record["message"])
                key = cls(secret, message_bytes(message), record["n"], record["m"], record["paper_templates"])
                require_shape(key._n, key._m)
                require_int("paper_templates", key._templates, 0, 4)
                if record["version"] != VERSION or len(secret) != 32 or key.commitment != record["commitment"]:
                    raise ValueError
                return key
        except (ValueError, KeyError, TypeError, RecursionError, EditMarkError):
            pass  # Raise outside the handler: a JSON error keeps the whole text, and so the secret.
        else:
            raise EditMarkError(f"{origin} comes from a newer release. Upgrade editmark_hf to open it.")
        raise EditMarkError(f"{origin} is corrupt, or is not an editmark key. Restore it from your backup.")
