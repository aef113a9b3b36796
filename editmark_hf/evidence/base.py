"""What all kinds of evidence share: each has a module whose `evaluate` turns a `Case` into a `Finding`.

A kind that observes the suspect without the key, as the seal's do, takes all the keys and returns a finding for each.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from ..errors import EditMarkError
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import Suspect
from ..suspects.options import ProseOptions
from .records import QuestionRecord

if TYPE_CHECKING:
    from ..suspects.original import Original


@dataclass(frozen=True, repr=False)
class Case:
    """What is being examined, and with which options."""

    suspect: Suspect
    key: WatermarkKey  # If `weights` is the only kind, an `Exhibit` may stand in for it.
    original: "Original | None" = None
    samples: int = 1
    named: bool = False  # Whether the kinds were asked for by name.
    likeliest_only: bool = False  # Whether only each reply's likeliest list counts.
    threshold: float = DEFAULT_ALPHA  # The p-value at which the kind that is being evaluated detects.
    prose: ProseOptions = field(default_factory=ProseOptions)
    settled: bool = False  # Whether another kind has made the verdict provable, so that a quick read will do.


@dataclass(frozen=True, repr=False, kw_only=True)
class Finding:
    """What one kind of evidence shows. Its p-values are corrected for this kind's tests, and not for other kinds."""

    p: float
    p_key_only: float = 1.0  # Without `original`.
    # From what no claimant can forge: neither `original` nor the message's questions. Only this makes a verdict
    # provable, so a kind that doesn't set it never is.
    p_unforgeable: float = 1.0
    summary: str = ""  # In plain words. It holds no secret.
    details: dict[str, Any] = field(default_factory=dict)
    # The p-value of the seal in each place where it may lie, alone. Each is among the tests that `p` is corrected for.
    p_by_place: dict[str, float] = field(default_factory=dict)
    mode: str | None = None  # The suspect's mode that did best.
    model: str | None = None  # Or the model, for evidence that has no modes.
    # The p-value from an adapter's own tensors, which holds whatever its base is.
    p_adapter: float = 1.0
    inconclusive_reason: EditMarkError | None = None  # Why this can't clear the suspect.
    records: tuple[QuestionRecord, ...] = ()
    message: bytes | None = None
    files: dict[str, str] = field(default_factory=dict)  # The SHA-256 of each file that it wrote.


TOKEN_BIAS = "token bias"
MATRICES = "matrices"
"""The places that text tells apart. Weights tell each role of matrix apart."""


class KindText(NamedTuple):
    short: str
    title: str
    meaning: str


KINDS = {
    "replies": KindText(
        "replies",
        "What it answers",
        "Each secret question has a great many correct answers. The owner's private key picks one at random, and the "
        "owner's model was altered to give it. Any other model can give it only by luck.",
    ),
    "likelihoods": KindText(
        "likelihoods",
        "Which numbers it favours",
        "A model gives every possible number a probability. One that no longer writes the secret numbers may still "
        "favour them. Any other model ranks them no higher than the rest, but for luck.",
    ),
    "weights": KindText(
        "seal",
        "The seal in its weights",
        "If the owner sealed the model, each of millions of its weights was nudged up or down, as the key chose. Any "
        "other model's weights follow those choices only by luck. A model that was never sealed shows nothing here.",
    ),
    "prose": KindText(
        "prose",
        "The seal in its prose",
        "A sealed model's nudged weights tilt its choice of words very slightly, on any subject, in a direction that "
        "the key chose. Over many pages that adds up. A model that is trained on those pages takes on some of the "
        "tilt. Any other model's words tilt that way only by luck.",
    ),
}
"""Each kind of evidence, for a reader who isn't an engineer."""
