"""The verdict: all kinds of evidence joined, with a correction for multiple tests. Also its HTML page."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..config import RELEASE, require_number
from ..errors import EditMarkError
from ..io import homoglyphs
from ..io.display import describe_message, join_names, message_text, one_line, render_template
from ..io.files import PathLike, timestamp
from ..io.reports import write_report
from ..scheme import significance
from ..scheme.exhibit import Exhibit, describe_part
from ..scheme.key import WatermarkKey
from ..scheme.randomness import FINGERPRINT_DIGITS
from ..scheme.registrations import registered_owner
from ..scheme.store import MarkNote, label_of, notes_of
from ..suspects.parsing import lists
from .base import KINDS, TOKEN_BIAS, Case, Finding
from .records import QuestionRecord, exact_share, question_of


@dataclass(frozen=True)
class Evidence:
    """What one kind of evidence shows.

    Attributes:
        p_value: How often an innocent model would do this well on this kind.
        share: The part of `alpha` that was set aside for it. It is `detected` if its `p_value` is within that.
        p_value_alone: From the key alone. It differs only where `original` helped, or `base` was given.
        summary: What was found, in plain words. `details` has the numbers, and its keys may change.
    """

    kind: str
    p_value: float
    detected: bool
    provable: bool
    share: float = field(repr=False)
    p_value_alone: float = field(repr=False)
    summary: str = field(repr=False)
    details: dict[str, Any] = field(repr=False, hash=False)

    def __bool__(self) -> bool:
        return self.detected

    @property
    def used_original(self) -> bool:
        """Whether comparing with `original` gave the best p-value."""
        return self.p_value < self.p_value_alone

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"used_original": self.used_original}


@dataclass(frozen=True)
class Verdict:
    """What the evidence on a suspect shows.

    Attributes:
        detected: Whether `p_value` is at most `alpha`.
        p_value: How often an innocent model would match this well, for a key older than the suspect's ancestors.
        provable: Whether the check questions or the seal reach 2^-64 without `original` or `base`. Making up a key that
            fits so well would take about 2^64 tries.
        found_in: For a detected adapter, "adapter" if its own tensors have the seal or its base alone lacks the mark,
            and else "base". A loaded model's base isn't examined alone.
        seal_in: Where the seal was found, each place by itself: roles of matrices such as "q_proj" and "embeddings"
            from weights, and "matrices" or "token bias" from prose. A faint seal may show only in all of them together.
        evidence: Each kind that was tried, by name. `untried` says why another wasn't.
        esr: The share of questions answered exactly. It, `message` and `records` are about replies alone.
        message: The message read from the replies, if its check holds.
        way: How the suspect was asked for these records, such as "chat" or "raw".
        settings: What else it was asked with, and `version` is this package's.
        files: The SHA-256 of each whole file that was read. A repo's may lack one that the Hub doesn't list.
        command: What repeats the test, once the key's file stands for KEY_FILE.
        fingerprint: That of the key which the verdict is about. Of several keys, it is the one that fits best.
        scheme: The key's, or "exhibit" if one stood for a key. `commitment` and `fingerprint` are then the exhibit's.
        label: That key's label, if the key store has one.
        keys_tried: How many keys were given. `p_value` and `provable` are corrected for their number.
        other_keys: The `p_value` of each further key whose mark was detected too, by its fingerprint.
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
    evidence: dict[str, Evidence] = field(default_factory=dict, repr=False, hash=False)
    untried: dict[str, str] = field(default_factory=dict, repr=False, hash=False)
    found_in: str | None = field(default=None, repr=False)
    label: str | None = field(default=None, repr=False)
    keys_tried: int = field(default=1, repr=False)
    other_keys: dict[str, float] = field(default_factory=dict, repr=False, hash=False)
    seal_in: tuple[str, ...] = field(default=(), repr=False)

    def __bool__(self) -> bool:
        """Return `detected`, so that `if verdict:` doesn't accuse every model."""
        return self.detected

    @property
    def fingerprint(self) -> str:
        return self.commitment[:FINGERPRINT_DIGITS]

    @property
    def unanswered(self) -> list[int]:
        """The indices in `records` of questions that got no reply."""
        return [index for index, record in enumerate(self.records) if record.error]

    @property
    def needs_original(self) -> bool:
        """Whether the detection rests on `original` or `base`, which a claimant could have crafted."""
        return self.detected and all(one.p_value_alone / one.share > self.alpha for one in self.evidence.values())

    @property
    def may_be_student(self) -> bool:
        """Whether all that was detected could have been learnt from the sealed model's text, without its weights."""
        detected = [kind for kind, one in self.evidence.items() if one.detected]
        return detected == ["prose"] and {*self.seal_in} <= {TOKEN_BIAS}

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict as plain JSON values. They hold the questions and answers, though not the secret."""
        return vars(self) | {
            "fingerprint": self.fingerprint,
            "message": None if self.message is None else message_text(self.message),
            "message_hex": None if self.message is None else self.message.hex(),
            "records": [record.to_dict() for record in self.records],
            "unanswered": self.unanswered,
            "evidence": {kind: one.to_dict() for kind, one in self.evidence.items()},
            "needs_original": self.needs_original,
            "seal_in": list(self.seal_in),
            "may_be_student": self.may_be_student,
        }

    def save_report(
        self, path: PathLike, *, owner: str | None = None, release: str | None = None, show: bool = False
    ) -> Path:
        """Write the evidence as one self-contained HTML page.

        Args:
            owner: Whose mark it is. By default, the name in the key's last registration.
            release: The release to name. By default, all that the key store lists.
            show: Print the secret questions and answers even if the seal alone carries the verdict.
        """
        return save_evidence(path, self, owner=owner, release=release, show=show)


def require_alpha(alpha: float) -> None:
    require_number("alpha", alpha, 1e-300, 0.05)


def _command(case: Case, arguments: Sequence[str], kinds: Sequence[str], alpha: float) -> str:
    """Return the command line that repeats the test."""
    words = ["editmark", "verify", *arguments]
    if case.samples > 1:
        words += ["--samples", str(case.samples)]
    if alpha != significance.DEFAULT_ALPHA:
        words += ["--alpha", str(alpha)]
    if case.named:
        words += ["--evidence", ",".join(kinds)]
    if case.prose.budget:
        words += ["--budget", str(case.prose.budget)]
    if case.original:
        words += ["--original", case.original.argument]
    return shlex.join([*words, "--key", "EXHIBIT_FILE" if isinstance(case.key, Exhibit) else "KEY_FILE"])


def _evidence(kind: str, finding: Finding, share: float, alpha: float) -> Evidence:
    provable = finding.p_key_only / share <= alpha and finding.p_unforgeable / share <= significance.PROVABLE
    detected = finding.p / share <= alpha
    return Evidence(kind, finding.p, detected, provable, share, finding.p_key_only, finding.summary, finding.details)


def make_verdict(
    case: Case,
    findings: Mapping[str, Finding],
    shares: Mapping[str, float],
    alpha: float,
    untried: Mapping[str, str] = {},
) -> Verdict:
    """Join one key's findings.

    The shares, over all kinds and keys, sum to 1 and were fixed beforehand. So the least p / share is a p-value.
    """
    key = case.key
    suspect = case.suspect
    if suspect.has_chosen_base():  # Only the adapter's own tensors were tested with the key alone.
        findings = {
            kind: replace(one, p_key_only=one.p_adapter, p_unforgeable=one.p_adapter) for kind, one in findings.items()
        }
    evidence = {kind: _evidence(kind, finding, shares[kind], alpha) for kind, finding in findings.items()}
    replies = findings.get("replies") or Finding(p=1.0)
    # Of a server's models, the one whose prose has the seal needn't be the one whose replies did best.
    first = "prose" if [kind for kind, one in evidence.items() if one] == ["prose"] else next(iter(findings))
    modes = (finding.mode for finding in (findings[first], *findings.values()) if finding.mode)
    info = suspect.describe(next(modes, "by its weights"))
    settings = {"samples": case.samples, "ways paid for": replies.details["ways"]} if replies.records else {}
    if isinstance(key, Exhibit):
        settings["exhibit"] = describe_part(key.part)
    return Verdict(
        detected=any(evidence.values()),
        p_value=min(1.0, *(one.p_value / one.share for one in evidence.values())),
        provable=any(one.provable for one in evidence.values()),
        esr=exact_share(replies.records),
        # The paper's scheme has no check, so any well-formed reply would spell some message.
        message=replies.message if key.scheme != "paper" or evidence.get("replies") else None,
        records=replies.records,
        check_p_value=min(1.0, replies.p_unforgeable / shares.get("replies", 1)),
        alpha=alpha,
        scheme=key.scheme,
        commitment=key.commitment,
        suspect=info.name,
        revision=suspect.revision,
        way=info.mode,
        asked_at=timestamp(),
        settings={**settings, **info.settings} | ({"original": case.original.name} if case.original else {}),
        files=dict(info.files) | {name: one for finding in findings.values() for name, one in finding.files.items()},
        command=_command(case, info.arguments, list(shares), alpha),
        evidence=evidence,
        untried={kind: why for kind, why in untried.items() if kind not in findings},
        label=label_of(key.fingerprint),
        seal_in=tuple(
            place for kind, one in findings.items() for place, p in one.p_by_place.items() if p / shares[kind] <= alpha
        ),
    )


def strongest(verdicts: Mapping[WatermarkKey, Verdict], keys_tried: int) -> tuple[WatermarkKey, Verdict]:
    """Return the key that fits best with its verdict, which names any other key that was detected."""

    def rank(key: WatermarkKey) -> tuple[bool, float, float]:
        """P-values tie at 1 and at the smallest that we report, and z then decides."""
        verdict = verdicts[key]
        return not verdict.provable, verdict.p_value, -max(one.details.get("z", 0) for one in verdict.evidence.values())

    key = min(verdicts, key=rank)
    others = {other.fingerprint: one.p_value for other, one in verdicts.items() if one.detected and other != key}
    return key, replace(verdicts[key], keys_tried=keys_tried, other_keys=others)


_SEAL_KINDS = ("weights", "prose")
# The names in `Verdict.settings` are a released interface, so only the page puts them otherwise.
_SETTINGS_IN_WORDS = {
    "samples": "replies to each question",
    "ways paid for": "prompt formats that the p-value is corrected for",
}
_PLACES = {
    "adapter": "The mark lies in the adapter: in its own tensors, or in what it adds to its base's replies.",
    "base": "The mark lies in the base model, which shows it alone. That says nothing of the adapter's own weights.",
}


def limits(verdict: Verdict) -> list[str]:
    """Say in plain words where a detected mark lies, and what it would take for a claimant to have forged it."""
    if not verdict.detected:
        return []
    said = [_PLACES[verdict.found_in]] if verdict.found_in else []
    if verdict.seal_in:
        said.append(f"The seal shows in: {', '.join(verdict.seal_in)}.")
    if verdict.may_be_student:
        said.append(
            "This doesn't show that any weights were copied. The suspect may have learnt from text that the sealed "
            "model wrote. Such text gets about, so its maker may have found it on the web, and not known its source."
        )
    is_exhibit = verdict.scheme == Exhibit.scheme
    if verdict.provable:
        made_up = "an exhibit" if is_exhibit else "a key"
        said.append(
            f"Making up {made_up} that fits this suspect so well would take about 2^64 tries (1.8e19), or more."
        )
    elif verdict.needs_original:
        said.append(
            "This rests on a model that the examiner supplied, as the original or as an adapter's base. Whoever "
            "chooses that model can make an innocent suspect match, however old the model is. It convinces only if "
            "the accused chose it, and the key is older than all the suspect's ancestors."
        )
    elif is_exhibit:
        said.append(
            "A determined claimant could make up an exhibit that fits an innocent model this well. So it counts only "
            "if a registration that lists it was dated before all the suspect's ancestors, its public base included."
        )
    else:
        said.append(
            "This holds only if the key is older than all the suspect's ancestors, its public base included. "
            "A later key can be made to fit that base, and then fits its innocent descendants too."
        )
    if is_exhibit:
        said.append(
            "Whoever has seen an exhibit can add its pattern to any model. So it counts only against weights that "
            "existed before it was opened, as their commit or digests may show."
        )
    if verdict.evidence.get("prose"):
        said.append(
            "Whoever holds the key can pick out those of an innocent model's passages that happen to fit it. "
            "So the other side must collect its own text from the suspect."
        )
    return said


def segments(record: QuestionRecord, reply: str) -> list[tuple[str, str]]:
    """Cut a reply into (text, kind), where kind is "match", "moved" or "" for the rest."""
    parts = []
    done = 0
    tried = lists.find_lists(question_of(record), reply)
    counted = next((numbers for numbers in tried if lists.values(numbers) == record.numbers), tried[0])
    for place, found in enumerate(counted):
        if found.value in record.expected:
            kind = "match" if record.expected[place] == found.value else "moved"
            parts += [(reply[done : found.start], ""), (reply[found.start : found.end], kind)]
            done = found.end
    return [*parts, (reply[done:], "")]


def strongest_first(verdict: Verdict) -> list[Evidence]:
    """Order a verdict's evidence from the strongest. Among equals, what gives no secret away comes first."""

    def rank(one: Evidence) -> tuple[bool, bool, bool]:
        return not one.provable, not one.detected, one.detected and one.kind not in _SEAL_KINDS

    return sorted(verdict.evidence.values(), key=rank)


def needs_questions(verdict: Verdict) -> bool:
    """Say whether a page must show the owner's questions. It needn't if the seal alone gives the same verdict."""
    leading = strongest_first(verdict)[0]
    by_key_alone = leading.p_value_alone / leading.share <= verdict.alpha
    return bool(verdict.records) and not (leading.kind in _SEAL_KINDS and by_key_alone)


def releases_to_name(fingerprint: str, release: str | None) -> list[MarkNote]:
    """Return a key's release of this name, or else all of them, newest first."""
    notes = notes_of(fingerprint)
    named = [note for note in notes if release in (None, note.name)]
    if release is not None and not named:
        known = f"It has {join_names([note.name for note in notes])}" if notes else "Import its backup"
        raise EditMarkError(f"The key store lists no release {one_line(release)} of key {fingerprint}. {known}.")
    return named


def save_evidence(
    path: PathLike,
    verdict: Verdict,
    trace: Any = None,
    *,
    owner: str | None = None,
    release: str | None = None,
    show: bool = False,
) -> Path:
    """Write the evidence page of a verdict, and of the `Trace` that it is part of, if any."""
    page = render_template(
        "evidence/page.html",
        kinds=KINDS,
        limits=limits(verdict),
        command=(verdict if trace is None else trace).command,
        verdict=verdict,
        evidence=strongest_first(verdict),
        records=verdict.records if show or needs_questions(verdict) else (),
        message=None if verdict.message is None else describe_message(verdict.message),
        settings={_SETTINGS_IN_WORDS.get(name, name): value for name, value in verdict.settings.items()},
        owner=owner or registered_owner(verdict.fingerprint),
        releases=releases_to_name(verdict.fingerprint, release),
        is_exhibit=verdict.scheme == Exhibit.scheme,
        trace=trace,
        segments=segments,
        homoglyphs=homoglyphs,
    )
    return write_report(path, page)
