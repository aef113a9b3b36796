"""The settings of a watermark, and the helpers that declare and check any other settings."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import tee
from typing import Any, Literal

from .errors import EditMarkError

RELEASE = "0.2.0"
MAX_MESSAGE_BYTES = 128
_SEED_HELP = "Makes the key reproducible, and guessable. For experiments."
_CORPUS_HELP = "A file or data set of calibration text, on which the model changes least. By default it writes its own."
_SEAL_HELP = (
    "Recommended. Also add a faint secret pattern to every matrix. It outlasts the secret answers, and scans and "
    "disputes need it."
)
_QUESTIONS_HELP = "With --seal, write only the seal and no secret answers, in a fraction of the time."


def option(default: Any, text: str, **flag: str) -> Any:
    """Declare a dataclass field that the command line offers as a flag.

    For a switch that is on by default, the text says what turning it off does. `flag` may give a `spelling`, a
    `metavar` or an `envvar`.
    """
    return field(default=default, metadata={"help": text, **flag})


def _named(name: str) -> str:
    """Put an argument's name in backticks, by which the command knows to print its flag instead."""
    return f"`{name}`" if name.isidentifier() else name


def require_int(name: str, value: object, low: int, high: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
        raise EditMarkError(f"{_named(name)} is {value!r}. Give a whole number from {low:,} to {high:,}.")


def require_number(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not low <= value <= high:
        raise EditMarkError(f"{_named(name)} is {value!r}. Give a number from {low:g} to {high:g}.")


def require_shape(n: int, m: int) -> None:
    """Check that a question which asks for `m` of `n` integers can carry at least a byte."""
    require_int("n", n, 8, 10_000)
    require_int("m", m, 2, min(n, 16))
    if math.perm(n, m) < 256:
        raise EditMarkError(f"{m} numbers out of {n} carry less than a byte. Raise n or m.")


def message_bytes(message: object) -> bytes:
    """Check a watermark's message, and return it as bytes. Text becomes NFC UTF-8."""
    if isinstance(message, str):
        try:
            message = unicodedata.normalize("NFC", message).encode()
        except UnicodeEncodeError:
            raise EditMarkError("The message is not valid Unicode. Type it again, or give bytes.") from None
    if not isinstance(message, (bytes, bytearray)):
        raise EditMarkError(f"The message is of type {type(message).__name__}. Pass text or bytes.")
    if not message:
        raise EditMarkError(f"The message is empty. Give 1 to {MAX_MESSAGE_BYTES} bytes, or leave it out.")
    if len(message) > MAX_MESSAGE_BYTES:
        raise EditMarkError(
            f"The message takes {len(message)} bytes, and {MAX_MESSAGE_BYTES} fit. Shorten it, or embed its hash."
        )
    return bytes(message)


class _Rereadable:
    """Lets a generator or an open file be read from its start more than once, by keeping what has been read."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items = items

    def __iter__(self) -> Iterator[Any]:
        self._items, fresh = tee(self._items)
        return fresh


@dataclass(frozen=True)
class PaperOptions:
    """The published method's settings. Each ablation switches one off."""

    rounds: int = 3  # t
    noise_weight: float = 0.3  # λ; 0 drops the noise matrix
    threshold: float = 0.5  # τ
    stable: bool = True  # both clamps and the early stop
    clamp: float = 4.0  # ε
    templates: int = 4

    def __post_init__(self) -> None:
        require_int("rounds", self.rounds, 1, 100)
        require_number("noise_weight", self.noise_weight, 0, 1)
        require_number("threshold", self.threshold, 0, 1e6)
        require_number("clamp", self.clamp, 1e-3, 1e3)
        require_int("templates", self.templates, 1, 4)


@dataclass(frozen=True)
class WatermarkConfig:
    """The settings of one watermark.

    Args:
        message: What the secret answers spell: text (stored as NFC UTF-8) or bytes, 1 to 128 bytes. It is private, so
            a publish refuses files that hold it. By default, a new key gets 4 random bytes, which prove as much.
        seed: Leave it out, and the secret is 256 random bits. An integer makes the key reproducible and therefore
            guessable: it is for experiments.
        layer: A block's index, or the name of a linear module inside a block.
        strength: `"hardened"` also trains against merging and null-space erasure, and takes longer.
        corpus: Calibration text, on which the model should change least: a list of texts, a file, a `datasets`
            object or a data set's name. By default the model writes its own.
        n: How many integers a question allows.
        m: How many of them it asks for.
        steps: Optimiser steps in a round.
        corpus_tokens: How many calibration tokens to read. The default grows with the layer's width.
        seal: Also add a faint keyed pattern to every matrix, and a faint bias to each token. It is found in the
            weights alone or in ordinary text, and survives merging, long fine-tuning, swapped matrices and distilling.
        questions: Write the secret answers. With False, only the seal is written, which takes no optimisation. That
            also upgrades a model that has the key's answers, or the seal's first version.
    """

    message: str | bytes | None = field(default=None, repr=False)
    seed: int | None = field(default=None, repr=False, metadata={"help": _SEED_HELP})
    layer: int | str | None = option(None, "A block's index or a module's name. By default, one about two thirds up.")
    strength: Literal["standard", "hardened"] = option(
        "standard", '"hardened" also trains the answers against merging and erasure, and takes longer.'
    )
    corpus: Any = field(default=None, repr=False, hash=False, metadata={"help": _CORPUS_HELP, "metavar": "PATH"})
    n: int = field(default=89, kw_only=True)
    m: int = field(default=5, kw_only=True)
    steps: int | None = field(default=None, kw_only=True, metadata={"help": "Optimiser steps in a round."})
    corpus_tokens: int | None = field(default=None, kw_only=True)
    seal: bool = field(default=False, kw_only=True, metadata={"help": _SEAL_HELP})
    questions: bool = field(default=True, kw_only=True, metadata={"help": _QUESTIONS_HELP})
    _paper: PaperOptions | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.message is not None:
            message_bytes(self.message)
        if self.seed is not None and (isinstance(self.seed, bool) or not isinstance(self.seed, int)):
            raise EditMarkError("The seed must be an integer. Leave it out to get a random secret.")
        if isinstance(self.layer, bool) or not isinstance(self.layer, (int, str, type(None))):
            raise EditMarkError(f"`layer` is {self.layer!r}. Give a block's index or a module's name.")
        if self.strength not in ("standard", "hardened"):
            raise EditMarkError(f"`strength` is {self.strength!r}. Use 'standard' or 'hardened'.")
        if self._paper and self.strength != "standard":
            raise EditMarkError("The paper's method has no hardened form. Leave out `strength`.")
        for name in ("seal", "questions"):
            if not isinstance(getattr(self, name), bool):
                raise EditMarkError(f"`{name}` is {getattr(self, name)!r}. Give True or False.")
        if not (self.questions or self.seal):
            raise EditMarkError("Without the questions there is nothing to write. Add `seal`, or keep the questions.")
        if not self.questions and (self.strength != "standard" or self.steps is not None):
            raise EditMarkError("`strength` and `steps` are for the answers. Leave them out, or keep the questions.")
        require_shape(self.n, self.m)
        if self.steps is not None:
            require_int("steps", self.steps, 1, 100_000)
        if self.corpus_tokens is not None:
            require_int("corpus_tokens", self.corpus_tokens, 256, 100_000_000)
        if isinstance(self.corpus, Iterator):
            object.__setattr__(self, "corpus", _Rereadable(self.corpus))

    @classmethod
    def paper(
        cls,
        message: str | bytes | None = None,
        seed: int | None = None,
        *,
        rounds: int = PaperOptions.rounds,
        noise_weight: float = PaperOptions.noise_weight,
        threshold: float = PaperOptions.threshold,
        stable: bool = PaperOptions.stable,
        clamp: float = PaperOptions.clamp,
        templates: int = PaperOptions.templates,
        **settings: Any,
    ) -> WatermarkConfig:
        """Return settings for the method as published: public templates, unmasked answers and a closed-form edit.

        `rounds`, `noise_weight`, `threshold` and `clamp` are the paper's t, λ, τ and ε. `settings` are the
        constructor's other arguments.
        """
        options = PaperOptions(rounds, noise_weight, threshold, stable, clamp, templates)
        return cls(message, seed, _paper=options, **settings)


def paper_options(config: WatermarkConfig) -> PaperOptions | None:
    """Return the options given to `WatermarkConfig.paper`, or None for the default method."""
    return config._paper  # noqa: SLF001
