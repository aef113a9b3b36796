"""The one shape of every kind of evidence: `weigh` takes a `Case`, and returns a `Finding`."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from ..errors import EditMarkError
from ..prose.options import ProseOptions
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import Suspect
from .records import QuestionRecord

if TYPE_CHECKING:
    from ..suspects.original import Original


@dataclass(frozen=True, repr=False)
class Case:
    suspect: Suspect
    key: WatermarkKey
    original: "Original | None" = None
    samples: int = 1
    named: bool = False  # Whether the kinds were asked for by name.
    plainly: bool = False  # Whether only each reply's likeliest list counts.
    threshold: float = DEFAULT_ALPHA  # The p-value at which the kind that is being weighed detects.
    prose: ProseOptions = field(default_factory=ProseOptions)


@dataclass(frozen=True, repr=False)
class Finding:
    """Each p-value has paid for all that was tried within its kind, and not yet for the other kinds."""

    p: float
    alone: float  # From the key alone, without `original`.
    proof: float  # From what no claimant can forge: neither `original` nor the message's questions.
    summary: str  # In plain words. It holds no secret.
    details: dict[str, Any] = field(default_factory=dict)
    way: str | None = None  # As the suspect knows it.
    doubt: EditMarkError | None = None  # Why this can't clear the suspect.
    records: tuple[QuestionRecord, ...] = ()
    message: bytes | None = None
    files: dict[str, str] = field(default_factory=dict)  # The SHA-256 of each record that it made.
