"""The evidence page: a verdict or a trace, for a reader who isn't an engineer."""

from pathlib import Path
from typing import Any

from ..display.pages import render
from ..io import homoglyphs
from ..io.display import message_text
from ..io.files import PathLike
from ..scheme.store import write_output
from ..suspects.parsing import lists
from .records import QuestionRecord, question_of


def segments(record: QuestionRecord, reply: str) -> list[tuple[str, str]]:
    """Cut a reply into (text, kind), where kind is "match", "moved" or "" for the rest."""
    parts, done, tried = [], 0, lists.find(question_of(record), reply)
    counted = next((numbers for numbers in tried if lists.values(numbers) == record.numbers), tried[0])
    for place, found in enumerate(counted):
        if found.value in record.expected:
            kind = "match" if record.expected[place] == found.value else "moved"
            parts += [(reply[done : found.start], ""), (reply[found.start : found.end], kind)]
            done = found.end
    return [*parts, (reply[done:], "")]


def save_evidence(path: PathLike, verdict: Any, trace: Any = None) -> Path:
    """A `Verdict`, and the `Trace` that it is part of, if any. Both call this, so neither is imported here."""
    message = None if verdict.message is None else message_text(verdict.message)
    page = render(
        "evidence/page.html",
        command=(verdict if trace is None else trace).command,
        verdict=verdict,
        message=message,
        trace=trace,
        segments=segments,
        spelling=homoglyphs,
    )
    return write_output(path, page)
