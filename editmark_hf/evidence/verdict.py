"""The verdict that the evidence supports, once all that was tried is paid for."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..config import RELEASE, require_number
from ..display.text import message_text
from ..files import PathLike, timestamp
from ..scheme import significance
from ..scheme.key import WatermarkKey
from ..suspects.interface import Suspect
from ..suspects.interview import Heard
from . import replies
from .page import save_evidence
from .replies import QuestionRecord


@dataclass(frozen=True)
class Verdict:
    """What a suspect's replies show.

    Attributes:
        detected: Whether `p_value` is at most `alpha`.
        p_value: How often an innocent model would match this well, for a key made before the suspect was seen.
        provable: Whether the check questions alone reach 2^-64, which rules out a key forged afterwards.
        esr: The share of questions answered exactly.
        message: The message read from the replies, if its check holds.
        way: How the suspect was asked for these records, such as "chat" or "raw".
        settings: What else it was asked with, and `version` is this package's.
        files: The SHA-256 of each file that was read.
        command: What repeats the test, once the key's file stands for KEY_FILE.
    """

    detected: bool
    p_value: float
    provable: bool
    esr: float
    message: bytes | None = field(repr=False)
    records: tuple[QuestionRecord, ...] = field(repr=False)
    check_p_value: float = field(repr=False)
    alpha: float = field(repr=False)
    scheme: str = field(repr=False)
    commitment: str = field(repr=False)
    suspect: str = field(repr=False)
    revision: str | None = field(repr=False)
    way: str = field(repr=False)
    asked_at: str = field(repr=False)
    version: str = field(default=RELEASE, repr=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False, hash=False)
    files: dict[str, str] = field(default_factory=dict, repr=False, hash=False)
    command: str = field(default="", repr=False)

    def __bool__(self) -> bool:
        """`if verdict:` must not accuse every model."""
        return self.detected

    @property
    def unanswered(self) -> list[int]:
        """The indices in `records` of questions that got no reply."""
        return [index for index, record in enumerate(self.records) if record.error]

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. They hold the questions and answers, though not the secret."""
        return vars(self) | {
            "message": None if self.message is None else message_text(self.message),
            "message_hex": None if self.message is None else self.message.hex(),
            "records": [record.to_dict() for record in self.records],
            "unanswered": self.unanswered,
        }

    def save_report(self, path: PathLike) -> Path:
        """Write the evidence as one self-contained HTML page."""
        return save_evidence(path, self)


def require_alpha(alpha: float) -> None:
    require_number("alpha", alpha, 1e-300, 0.05)


def _command(arguments: Sequence[str], alpha: float, samples: int) -> str:
    chosen = ["--samples", str(samples)] * (samples > 1) + ["--alpha", str(alpha)] * (
        alpha != significance.DEFAULT_ALPHA
    )
    return shlex.join(["editmark", "verify", *arguments, *chosen, "--key", "KEY_FILE"])


def judge(
    key: WatermarkKey, suspect: Suspect, way: str, heard: Sequence[Heard], alpha: float, samples: int = 1
) -> Verdict:
    found, tries, account = replies.weigh(key, heard), len(suspect.ways), suspect.account(way)
    p, check_p = tries * found.p, tries * found.check_p
    detected = p <= alpha
    return Verdict(
        detected=detected,
        p_value=significance.as_float(p),
        provable=detected and check_p <= significance.PROVABLE,
        esr=sum(record.exact for record in found.records) / len(found.records),
        # The paper's scheme has no check, so any well-formed reply would spell some message.
        message=found.message if key.scheme != "paper" or detected else None,
        records=found.records,
        check_p_value=significance.as_float(check_p),
        alpha=alpha,
        scheme=key.scheme,
        commitment=key.commitment,
        suspect=account.name,
        revision=suspect.revision,
        way=account.way,
        asked_at=timestamp(),
        settings={"samples": samples, "ways paid for": tries, **account.settings},
        files=dict(account.files),
        command=_command(account.arguments, alpha, samples),
    )
