"""The sheet of questions for a chat window, and the ways in which a file of replies may divide into pieces."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..errors import EditMarkError
from ..io.files import PathLike
from ..io.text import loose_json
from ..scheme.generator import Question

_OURS = re.compile(r"^[^\w\n]*?=+[^\S\n]*(question|reply)[^\S\n]+(\d{1,4})[^\S\n]*=+[^\w\n]*$", re.I | re.M)
_OTHERS = re.compile(
    r"^[^\w\n]{0,12}((?:question|prompt|reply|answer|response)(?=[ #]{0,2}\d)|[qar](?=\d)|(?<=# )(?=\d+[^\w\n]*$))"
    r"[ #]{0,2}(\d{1,2})\b(?!,|\.\d)[^\w\n]{0,8}",
    re.I | re.M,
)
_SPEAKER = re.compile(
    r"^[^\w\n]*(user|you|me|assistant|model|bot|chatgpt|reply|answer|question)( said)?[^\w\n]*$", re.I | re.M
)
_NOTHING = re.compile(r"[\W_]*(n/?a|todo|tbd|none|null|missing|skipped|no (reply|answer|response))?[\W_]*", re.I)
_REPLY_FIELD = re.compile("repl|answ|resp|cont|out", re.I)
_DIVIDERS = (r"^[ \t]*(?:#{1,6} .*|[-=*_]{3,})[ \t]*$", r"\n\s*\n", r"\n(?=\W{0,3}1[.)]\s)", r"\n")


@dataclass(frozen=True, repr=False)
class Piece:
    text: str
    index: int | None = None  # The question that the file files it under.
    by_order: bool = False  # Whether only its place in a list says so.


def sheet(questions: Sequence[Question]) -> str:
    return "".join(
        f"=== Question {number} ===\n{question.prompt}\n=== Reply {number} ===\n\n\n"
        for number, question in enumerate(questions, 1)
    )


def _said(text: str) -> str:
    """Empty if it is only a gap where a reply should be."""
    return "" if _NOTHING.fullmatch(_SPEAKER.sub("", text)[:200]) and len(text) < 200 else text.strip()


def _quotes(text: str, questions: Sequence[Question]) -> list[tuple[int, int, int]]:
    """(start, end, index) of each question in the text. Only its words count: editors change quotes and dashes."""
    patterns = (r"[\W_]*".join(re.findall(r"[^\W_]+", q.prompt)) + r"[:=)]?" for q in questions)
    return sorted((*m.span(), i) for i, pattern in enumerate(patterns) for m in re.finditer(pattern, text, re.I))


def _after_quotes(text: str, questions: Sequence[Question], index: int | None) -> list[Piece]:
    """What follows a question's own words is its reply, whatever the heading says."""
    quotes = _quotes(text, questions)
    starts = [start for start, _, _ in quotes] + [len(text)]
    pieces = [Piece(_said(text[: starts[0]]), index)]
    pieces += [Piece(_said(text[end:stop]), i) for (_, end, i), stop in zip(quotes, starts[1:], strict=True)]
    return [piece for piece in pieces if piece.text]


def _under_headings(text: str, headings: re.Pattern[str], questions: Sequence[Question], path: PathLike) -> list[Piece]:
    parts = headings.split(text)
    sections = [
        (kind.lower() in ("question", "prompt", "q"), int(label) - 1, body)
        for kind, label, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    ]
    replied = [index for asks, index, _ in sections if not asks]
    if twice := [index + 1 for index in replied if replied.count(index) > 1]:
        raise EditMarkError(f"{path} has two replies numbered {twice[0]}. Keep the first that the suspect gave.")
    pieces, meant = [], {}
    for asks, index, body in sections:
        if asks and (quotes := _quotes(body, questions)):
            meant[index], body = quotes[0][2], body[quotes[0][0] :]
        elif asks and index in replied and _said(body) and 0 <= index < len(questions):
            raise EditMarkError(f"Question {index + 1} in {path} isn't this key's. Use the key that made the sheet.")
        found = _after_quotes(body, questions, own := meant.get(index, index))
        # A reply that quotes its own question stays whole.
        pieces += [Piece(body.strip(), own)] if not asks and {piece.index for piece in found} == {own} else found
    return pieces


def _entry(name: str, item: Any) -> tuple[str, str]:
    """What names a reply's question, and its text. In a record, all but the reply may name it."""
    if isinstance(item, dict) and (key := next(filter(_REPLY_FIELD.match, item), None)):
        name, item = " ".join(str(value) for other, value in item.items() if other != key) or name, item[key]
    return name, _said(item if isinstance(item, str) else json.dumps(item, ensure_ascii=False))


def _from_json(listed: Any, questions: Sequence[Question]) -> list[Piece]:
    """A list of replies or of records, or replies by their question's number or text. None is a bare number."""
    if isinstance(listed, dict) and len(listed) == 1 and isinstance(inner := next(iter(listed.values())), list | dict):
        listed = inner
    entries = list(listed.items()) if isinstance(listed, dict) else [("", item) for item in listed]
    pieces = []
    for place, entry in enumerate(entries):
        name, text = _entry(*entry)
        quoted, number = _quotes(name, questions), re.fullmatch(r"\D{0,12}(\d{1,4})", name)
        counted = place if len(entries) == len(questions) else None
        index = quoted[0][2] if quoted else int(number[1]) - 1 if number else counted
        if text and not isinstance(entry[1], int):
            pieces.append(Piece(text, index, by_order=not (quoted or number)))
    return pieces


def divisions(text: str, questions: Sequence[Question], path: PathLike) -> Iterator[list[Piece]]:
    """Each way to read the file as several replies, the most explicit first."""
    if _OURS.search(text):
        yield _under_headings(text, _OURS, questions, path)
        return
    with suppress(ValueError, RecursionError):
        if isinstance(listed := loose_json(text), list | dict):
            yield (pieces := _from_json(listed, questions))
            if len(pieces) > 1:  # Otherwise it may be one reply's code block.
                return
    if len(_OTHERS.findall(text)) > 1:
        try:
            yield _under_headings(text, _OTHERS, questions, path)
        except EditMarkError:  # They may be a reply's own headings.
            if not _quotes(text, questions) and re.search(r"^\W*question\W*\d", text, re.I | re.M):
                raise
    if _quotes(text, questions):
        yield _after_quotes(text, questions, None)
        return
    for divider in _DIVIDERS:
        yield [
            Piece(part.strip())
            for part in re.split(divider, text, flags=re.M)
            if _said(part) and not _OTHERS.fullmatch(part.strip())
        ]
