"""`editmark verify`, `trace`, `questions` and `commitment`."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..buyers import names
from ..buyers import trace as tracing
from ..buyers.code import BuyerCode
from ..display.text import odds
from ..errors import EditMarkError
from ..evidence import verdict
from ..files import require_folder
from ..scheme.generator import Question
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import write_output
from ..suspects import pasted
from ..suspects.interview import Suspect
from ..suspects.opening import is_url, open_suspect
from . import options, output
from .options import Column, Encoding, Json, Key, Report

Samples = Annotated[int, Option(help="Ask each question this often and merge the replies, for a server that samples.")]
Alpha = Annotated[float, Option(help="The greatest p-value that counts.")]
Show = Annotated[bool, Option("--show", help="Also print the secret questions, answers and replies.")]


def _server(text: str, *names: str, envvar: str | None = None) -> Any:
    return Option(*names, help=text, envvar=envvar, rich_help_panel="A server (asking shows it these questions)")


def _repo(text: str, *names: str) -> Any:
    return Option(*names, help=text, rich_help_panel="A repo, folder or file")


@dataclass(repr=False)
class _Where:
    """The options that name a suspect, shared by `verify` and `trace`."""

    suspect: Annotated[str | None, Argument(help="A repo, a folder, a GGUF file or a server's URL.")] = None
    replies: Annotated[Path | None, Option(help="Judge pasted replies instead; see `editmark questions`.")] = None
    model: Annotated[str | None, _server("The model's name, if the server has several.")] = None
    api_key: Annotated[str | None, _server("The only credential sent.", envvar="EDITMARK_API_KEY")] = None
    route: Annotated[str | None, _server("chat, completions or tgi. By default each is tried.")] = None
    timeout: Annotated[float, _server("Seconds for one request.")] = 60.0
    retries: Annotated[int, _server("Further tries after a passing failure.")] = 3
    max_tokens: Annotated[int | None, _server("The longest reply to ask for.")] = None
    revision: Annotated[str | None, _repo("A branch, tag or commit.")] = None
    subfolder: Annotated[str | None, _repo("The folder inside it that holds the model.")] = None
    gguf_file: Annotated[str | None, _repo("Which GGUF file, if there are several.")] = None
    base: Annotated[str | None, _repo("The model under a PEFT adapter.")] = None
    token: Annotated[str | None, _repo("A Hugging Face token, sent only to Hugging Face.")] = None
    trust_remote_code: Annotated[bool, _repo("Run the suspect's own code here.", "--trust-remote-code")] = False
    allow_pickle: Annotated[bool, _repo("Read .bin weights, tensors only.", "--allow-pickle")] = False
    device: Annotated[str | None, _repo("Such as cpu or cuda:0.")] = None
    hosted: Annotated[bool, _repo("Ask the repo's hosted inference, and download nothing.", "--hosted")] = False
    provider: Annotated[str | None, _repo("Which inference provider.")] = None

    def open(self, questions: Sequence[Question]) -> Suspect:
        settings = {name: value for name, value in vars(self).items() if name not in ("suspect", "replies")}
        if (self.suspect is None) == (self.replies is None):
            raise EditMarkError("Name one suspect: a repo, a folder, a GGUF file, a URL, or --replies FILE.")
        if self.replies:
            return pasted.PastedSuspect(self.replies, questions)
        if is_url(self.suspect) or self.hosted or self.provider:
            output.note("Asking a server shows it these secret questions. Its owner may log them.", "yellow")
        return open_suspect(self.suspect, **settings)


def _takes_suspect(command: Callable[..., None]) -> Callable[..., None]:
    """Offer `_Where`'s fields as the command's options, and pass them to it as its first argument."""

    @wraps(command)
    def wrapper(**given: Any) -> None:
        command(_Where(**{field.name: given.pop(field.name) for field in fields(_Where)}), **given)

    parameters = [
        *inspect.signature(_Where).parameters.values(),
        *[*inspect.signature(command).parameters.values()][1:],
    ]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(wrapper)["__signature__"] = inspect.Signature(parameters)
    return wrapper


def _print_records(records: Sequence[verdict.QuestionRecord], show: bool) -> None:
    rows = [
        [number, "check" if r.check else "message", "no reply" if r.error else f"{r.matches} of {len(r.expected)}"]
        + [r.prompt, ", ".join(map(str, r.expected)), (r.reply or r.error or "")[:300]] * show
        for number, r in enumerate(records, 1)
    ]
    output.table(["Question", "Carries", "Numbers in place"] + ["Asked", "Answer", "Reply"] * show, rows)


def _print_verdict(result: verdict.Verdict, show: bool) -> None:
    at = f" at {result.revision}" if result.revision else ""
    output.say(output.one_line(f"Asked {result.suspect}{at} ({result.way})"))
    _print_records(result.records, show)
    output.say("DETECTED" if result.detected else "NOT DETECTED", "bold")
    output.say(f"p = {result.p_value:.2g}: an innocent model would match this well {odds(result.p_value)}.")
    if result.message is not None:
        output.say(f"Message: {output.one_line(verdict.message_text(result.message))}")
    if result.detected:
        proof = "yes, a forged key is ruled out" if result.provable else "no, it holds only for a key shown to be older"
        output.say(f"Provable in a dispute: {proof}.")


def _finish(result: verdict.Verdict | tracing.Trace, report: Path | None, json: bool) -> None:
    if report:
        output.note(f"Wrote {result.save_report(report)}. It holds the secret questions and answers.")
    if json:
        output.as_json(result.to_dict())
    if not result:
        raise output.NotFound


@_takes_suspect
def verify(
    where: _Where,
    key: Key = None,
    samples: Samples = 1,
    alpha: Alpha = DEFAULT_ALPHA,
    report: Report = None,
    show: Show = False,
    json: Json = False,
) -> None:
    """Check a suspect for your mark. Exits 0 if detected, 1 if not, 2 on an error."""
    opened = options.open_key(key)
    if report:
        require_folder(report.parent)
    result = verdict.verify(where.open(opened.questions()), opened, samples=samples, alpha=alpha)
    if not json:
        _print_verdict(result, show)
    _finish(result, report, json)


@_takes_suspect
def trace(
    where: _Where,
    key: Key = None,
    buyers: Annotated[Path | None, Option(help="A text or CSV file of buyers. By default, the ledger.")] = None,
    column: Column = None,
    encoding: Encoding = None,
    samples: Samples = 1,
    alpha: Alpha = DEFAULT_ALPHA,
    report: Report = None,
    show: Show = False,
    json: Json = False,
) -> None:
    """Find the buyer whose copy a suspect derives from. Exits 0 if one is named, 1 if not, 2 on an error."""
    opened = options.open_key(key)
    if report:
        require_folder(report.parent)
    everyone = tracing.candidates(opened, names.read_names(buyers, column, encoding) if buyers else None)
    suspect = where.open(opened.questions() + BuyerCode(opened).questions)
    result = tracing.trace(suspect, opened, everyone.values(), samples=samples, alpha=alpha)
    if not json:
        _print_verdict(result.verdict, show)
        output.say("")
        for accusation in result.accusations:
            output.say(f"TRACED to {output.one_line(accusation.buyer)}", "bold")
            output.say(f"p = {accusation.p_value:.2g}, corrected for {result.candidates:,} buyers.")
        if not result:
            output.say(f"NOBODY NAMED among {result.candidates:,} buyers.", "bold")
    _finish(result, report, json)


def questions(
    key: Key = None,
    buyers: Annotated[bool, Option("--buyers", help="Add the buyers' questions, for `editmark trace`.")] = False,
    out: Annotated[Path | None, Option(help="Write the sheet to this new, private file.")] = None,
    json: Json = False,
) -> None:
    """Print the questions to paste into a chat window, as a sheet for `editmark verify --replies`."""
    opened = options.open_key(key)
    asked = opened.questions() + (BuyerCode(opened).questions if buyers else [])
    output.note("Paste each question into a new chat, and its first reply under it. The suspect sees these questions.")
    if out and out.exists():
        raise EditMarkError(f"{out} already exists, and may hold replies. Name a new file.")
    if out:
        write_output(out, pasted.sheet(asked))
    elif json:
        output.as_json([question.prompt for question in asked])
    else:
        print(pasted.sheet(asked), end="")


def commitment(
    source: Annotated[str, Argument(help="A repo, a folder, or an editmark.json.")],
    key: Key = None,
    revision: options.Revision = None,
    token: options.Token = None,
    json: Json = False,
) -> None:
    """Check a key against a published commitment. Exits 0 if they match, 1 if not, 2 on an error."""
    from ..publishing.commitment import published

    ours, theirs = options.open_key(key).commitment, published(source, revision=revision, token=token)
    if json:
        output.as_json({"matches": ours == theirs, "key": ours, "published": theirs})
    else:
        output.say(f"Key:       {ours}\nPublished: {theirs}")
        output.say("MATCH" if ours == theirs else "NO MATCH", "bold")
    if ours != theirs:
        raise output.NotFound
