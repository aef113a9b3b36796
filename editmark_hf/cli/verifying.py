"""`editmark verify`, `trace` and `questions`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..buyers.questions import BuyerQuestions
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..evidence import verdict, verifying
from ..evidence.base import KINDS
from ..evidence.collecting import parse_kinds
from ..evidence.records import QuestionRecord
from ..io import homoglyphs
from ..io.display import describe_message, describe_odds, one_line, pluralise
from ..io.files import user_path, write_file
from ..scheme.exhibit import Exhibit
from ..scheme.generator import Question
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import key_name
from ..suspects import pasted
from ..suspects.base import Suspect
from ..suspects.opening import is_url, open_lazily
from ..suspects.options import ProseOptions, ServerOptions
from ..suspects.prose.recorded import RecordedSuspect
from . import arguments, output
from .arguments import (
    AllKeys,
    Alpha,
    Column,
    Encoding,
    Flags,
    FlagValues,
    Json,
    Key,
    KeysOrExhibits,
    Owner,
    Report,
    with_flags,
)
from .flag_names import with_flag_names

if TYPE_CHECKING:
    from ..buyers.trace import Accusation, Trace

_NOTABLE_Z = 5.0

Samples = Annotated[int, Option(help="Ask each question this often and merge the replies, for a server that samples.")]
Kinds = Annotated[
    list[str] | None,
    Option(
        metavar="KIND",
        help="replies, likelihoods, seal (also called weights) or prose. Repeatable. "
        "By default, all that the suspect offers but prose.",
    ),
]
Show = Annotated[
    bool, Option("--show", help="Also print the secret questions, answers and replies, and put them in the report.")
]
Named = Annotated[str | None, Argument(help="A repo, a folder, a GGUF file or a server's URL.")]
Replies = Annotated[Path | None, Option(help="Judge pasted replies, and no SUSPECT. See `editmark questions`.")]
Server = Annotated[FlagValues, Flags(ServerOptions, "For a server, which gets to see the secret questions")]
Prose = Annotated[FlagValues, Flags(ProseOptions, "For --evidence prose")]
Repo = Annotated[FlagValues, Flags(Source, "For a repo, a folder or a file")]


def _open(
    suspect: str | None,
    replies: Path | None,
    server: FlagValues,
    repo: FlagValues,
    sheets: Sequence[Sequence[Question]],
    kinds: list[str] | None,
) -> Suspect:
    """Open the one suspect that the arguments name, and warn if a server is about to see the questions.

    `sheets` holds each key's questions.
    """
    if (suspect is None) == (replies is None):
        raise EditMarkError("Name one suspect: a repo, a folder, a GGUF file, a URL, or --replies FILE.")
    named = parse_kinds(kinds) or []
    if suspect is None:
        assert replies is not None
        return RecordedSuspect(replies) if named == ["prose"] else pasted.PastedSuspect(replies, *sheets)
    if named != ["prose"] and (is_url(suspect) or ServerOptions(**server).asks_the_hub):
        shown = "these secret questions and their answers" if "likelihoods" in named else "these secret questions"
        keys = f", for up to {len(sheets)} keys" if len(sheets) > 1 else ""
        output.note(f"Asking a server shows it {shown}{keys}. Its owner may log them.", "yellow")
    return open_lazily(suspect, None, Source(suspect, **repo), ServerOptions(**server))


def _describe_matches(record: QuestionRecord) -> str:
    moved = f", and {record.moved} elsewhere" if record.moved else ""
    return "no reply" if record.error else f"{record.matches} of {len(record.expected)}{moved}"


def _print_records(records: Sequence[QuestionRecord], show: bool) -> None:
    header = ["Question", "Carries", "Numbers in place"]
    rows = [
        [number, "check" if record.check else "message", _describe_matches(record)]
        for number, record in enumerate(records, 1)
    ]
    if show:
        header += ["Asked", "Answer", "Reply"]
        for row, record in zip(rows, records, strict=True):
            row += [record.prompt, ", ".join(map(str, record.expected)), (record.reply or record.error or "")[:300]]
    output.table(header, rows)


def _print_verdict(result: verdict.Verdict, show: bool) -> None:
    at = f" at {result.revision}" if result.revision else ""
    if result.records:
        output.say(one_line(f"Asked {result.suspect}{at} (mode: {result.way})"))
        _print_records(result.records, show)
    else:
        output.say(one_line(f"Examined {result.suspect}{at} ({result.way})"))
    for kind, one in result.evidence.items():
        found = "found" if one.detected else "nothing conclusive"
        output.say(f"{KINDS[kind].title} ({KINDS[kind].short}): {found}, p = {one.p_value:.2g}.\n  {one.summary}")
        z_by_part = one.details.get("z_by_part", {})
        if len(z_by_part) > 1 and max(z_by_part.values()) > _NOTABLE_Z:
            listed = ", ".join(f"{part}: {z:.1f}" for part, z in z_by_part.items())
            output.say(f"  z by part of the seal: {listed}.")
        if saved := one.details.get("transcript"):
            output.say(f"  The text is in {saved}. Keep it: --text judges it again.")
    for kind, why in result.untried.items():
        output.say(one_line(f"{KINDS[kind].title} ({KINDS[kind].short}): not examined. {with_flag_names(why)}"), "dim")
    output.say("")
    output.say("DETECTED" if result.detected else "NOT DETECTED", "bold")
    output.say(f"p = {result.p_value:.2g}: an innocent model would match this well {describe_odds(result.p_value)}.")
    among = f", the best of {result.keys_tried}. The p-value is corrected for that" if result.keys_tried > 1 else ""
    output.say(f"{'Exhibit' if result.scheme == Exhibit.scheme else 'Key'}: {key_name(result.fingerprint)}{among}.")
    for fingerprint, p in result.other_keys.items():
        output.say(f"Detected too: key {key_name(fingerprint)}, with p = {p:.2g}.")
    if result.message is not None:
        output.say(f"Message: {one_line(describe_message(result.message))}")
    if result.detected:
        output.say(f"Provable in a dispute: {'yes' if result.provable else 'no'}.")
    for limit in verdict.limits(result):
        output.say(limit)


def _print_accusation(accusation: "Accusation", result: "Trace") -> None:
    output.say(f"TRACED to {homoglyphs.reveal(accusation.buyer)}", "bold")
    buyers = pluralise(result.candidates, "buyer")
    output.say(f"p = {accusation.p_value:.2g} from {accusation.evidence}, corrected for {buyers}.")
    if result.suspect != result.verdict.suspect and accusation.evidence != "weights":
        output.say(one_line(f"The buyers' questions were answered by {result.suspect}."))
    if unusual := homoglyphs.non_ascii_characters(accusation.buyer):
        output.say(f"The name holds {', '.join(unusual)}.")
    if accusation.release:
        output.say(
            one_line(f"The name stands in the ledger, with a copy of {accusation.release} from {accusation.issued_at}.")
        )
    elif accusation.issued_at:
        output.say(one_line(f"The name stands in the ledger, since {accusation.issued_at}."))
        if len(accusation.copies) > 1:
            listed = ", ".join(f"{name or 'one without a name'} at {date}" for name, date in accusation.copies.items())
            output.say(one_line(f"They got several releases, and nothing here shows which this is: {listed}."))
    else:
        output.say("The name is not in the ledger on this machine. Show that a copy was issued under it.", "yellow")


def _finish(
    result: "verdict.Verdict | Trace",
    report: Path | None,
    json: bool,
    *,
    owner: str | None,
    show: bool,
    release: str | None = None,
) -> None:
    """Write any report and JSON, and exit with 1 if nothing was found."""
    if report:
        own = result if isinstance(result, verdict.Verdict) else result.verdict
        has_questions = verdict.needs_questions(own) or (show and own.records) or (own is not result and result.records)
        secret = "the secret questions and answers" if has_questions else "no secret of the key"
        output.note(f"Wrote {result.save_report(report, owner=owner, release=release, show=show)}. It holds {secret}.")
    if json:
        output.as_json(result.to_dict())
    if not result:
        raise output.NotFound


@with_flags
def verify(
    suspect: Named = None,
    *,
    replies: Replies = None,
    text: Annotated[Path | None, Option(help="Look for the seal in a file of text that the suspect wrote.")] = None,
    server: Server,
    repo: Repo,
    prose: Prose,
    key: KeysOrExhibits = None,
    all_keys: AllKeys = False,
    evidence: Kinds = None,
    original: Annotated[
        str | None,
        Option(
            metavar="MODEL",
            help=(
                "Your unmarked model or a relative. "
                "It reveals fainter marks, but a third party must then trust that model too. Prose needs it."
            ),
        ),
    ] = None,
    samples: Samples = 1,
    alpha: Alpha = DEFAULT_ALPHA,
    report: Report = None,
    owner: Owner = None,
    release: Annotated[str | None, Option(help="The release to name in the report. By default, all.")] = None,
    show: Show = False,
    json: Json = False,
) -> None:
    """Check a suspect for your mark. Exits 0 if detected, 1 if not, 2 on an error."""
    opened = arguments.open_keys(key, all_keys, or_exhibits=True)
    arguments.require_writable(report)
    if release is not None and len(opened) == 1:
        verdict.releases_to_name(opened[0].fingerprint, release)
    if text and (suspect or replies):
        raise EditMarkError("Name one suspect: --text stands in for a repo, a URL or --replies.")
    if isinstance(opened[0], Exhibit):
        has_weights = suspect is not None and not (replies or is_url(suspect) or ServerOptions(**server).asks_the_hub)
        evidence = verifying.kinds_for_exhibit(parse_kinds(evidence), has_weights)
    sheets = [one.questions() for one in opened if not isinstance(one, Exhibit)]
    asked = RecordedSuspect(text) if text else _open(suspect, replies, server, repo, sheets, evidence)
    result = verifying.verify(
        asked, opened, samples=samples, alpha=alpha, evidence=evidence, original=original, **prose
    )
    if not json:
        _print_verdict(result, show)
    _finish(result, report, json, owner=owner, release=release, show=show)


@with_flags
def trace(
    suspect: Named = None,
    *,
    replies: Replies = None,
    server: Server,
    repo: Repo,
    key: Key = None,
    buyers: Annotated[Path | None, Option(help="A text, CSV or JSON file of buyers. By default, the ledger.")] = None,
    column: Column = None,
    encoding: Encoding = None,
    evidence: Annotated[
        list[str] | None,
        Option(
            metavar="KIND", help="replies, likelihoods or seal. Repeatable. By default, all that the suspect offers."
        ),
    ] = None,
    marked: Annotated[
        str | None,
        Option(
            metavar="MODEL", help="The model that you issued the copies from. It helps against buyers who mix theirs."
        ),
    ] = None,
    original: Annotated[str | None, Option(hidden=True)] = None,  # Another name for --marked.
    release: Annotated[
        str | None, Option(help="The release that the suspect derives from, if you know. It chooses the date to cite.")
    ] = None,
    samples: Samples = 1,
    alpha: Alpha = DEFAULT_ALPHA,
    report: Report = None,
    owner: Owner = None,
    show: Show = False,
    json: Json = False,
) -> None:
    """Find the buyer whose copy a suspect derives from. Exits 0 if one is named, 1 if not, 2 on an error."""
    opened = arguments.open_key(key)
    arguments.require_writable(report)
    from ..buyers import trace as tracing

    everyone = tracing.read_candidates(opened, buyers, column, encoding)
    asked = _open(suspect, replies, server, repo, [opened.questions() + BuyerQuestions(opened).questions], evidence)
    result = tracing.trace(
        asked,
        opened,
        everyone.values(),
        samples=samples,
        alpha=alpha,
        evidence=evidence,
        marked=marked,
        original=original,
        release=release,
    )
    if not json:
        _print_verdict(result.verdict, show)
        output.say("")
        for accusation in result.accusations:
            _print_accusation(accusation, result)
        if not result:
            output.say(f"NOBODY NAMED among {pluralise(result.candidates, 'buyer')}.", "bold")
            if not asked.local:
                output.say("A copy that was issued without questions shows only in its weights.")
    _finish(result, report, json, owner=owner, show=show)


def questions(
    key: Key = None,
    buyers: Annotated[bool, Option("--buyers", help="Add the buyers' questions, for `editmark trace`.")] = False,
    out: Annotated[Path | None, Option(help="Write the sheet to this new, private file.")] = None,
    json: Json = False,
) -> None:
    """Print the questions to paste into a chat window, as a sheet for `editmark verify --replies`."""
    opened = arguments.open_key(key)
    asked = opened.questions() + (BuyerQuestions(opened).questions if buyers else [])
    output.note("Paste each question into a new chat, and its first reply under it. The suspect sees these questions.")
    if out and user_path(out).exists():
        raise EditMarkError(f"{out} already exists, and may hold replies. Name a new file.")
    if out:
        write_file(out, pasted.question_sheet(asked).encode())
    elif json:
        output.as_json([question.prompt for question in asked])
    else:
        print(pasted.question_sheet(asked), end="")
