"""Replies pasted from a chat window, each matched to its question by headings, text and range, never by the answer."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..io.files import PathLike, file_digests
from ..io.text import parse_json, read_text
from ..scheme.generator import Question
from .base import Reply, Suspect, SuspectInfo, UncertainReply, path_argument
from .parsing import lists

_SHEET_HEADING = re.compile(r"^[^\w\n]*?=+[^\S\n]*(question|reply)[^\S\n]+(\d{1,4})[^\S\n]*=+[^\w\n]*$", re.I | re.M)
_OTHER_HEADING = re.compile(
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
class Section:
    text: str
    index: int | None = None  # The question that the file files it under.
    by_order: bool = False  # Whether only its place in a list says so.


def question_sheet(questions: Sequence[Question]) -> str:
    return "".join(
        f"=== Question {number} ===\n{question.prompt}\n=== Reply {number} ===\n\n\n"
        for number, question in enumerate(questions, 1)
    )


def _reply_text(text: str) -> str:
    """Empty if it is only a gap where a reply should be."""
    return "" if _NOTHING.fullmatch(_SPEAKER.sub("", text)[:200]) and len(text) < 200 else text.strip()


def _find_questions(text: str, questions: Sequence[Question]) -> list[tuple[int, int, int]]:
    """(start, end, index) of each question in the text. Only its words count: editors change quotes and dashes."""
    patterns = (r"[\W_]*".join(re.findall(r"[^\W_]+", q.prompt)) + r"[:=)]?" for q in questions)
    return sorted((*m.span(), i) for i, pattern in enumerate(patterns) for m in re.finditer(pattern, text, re.I))


def _after_questions(text: str, questions: Sequence[Question], index: int | None) -> list[Section]:
    """What follows a question's own words is its reply, whatever the heading says."""
    quotes = _find_questions(text, questions)
    starts = [start for start, _, _ in quotes] + [len(text)]
    sections = [Section(_reply_text(text[: starts[0]]), index)]
    sections += [Section(_reply_text(text[end:stop]), i) for (_, end, i), stop in zip(quotes, starts[1:], strict=True)]
    return [section for section in sections if section.text]


def _under_headings(
    text: str, headings: re.Pattern[str], questions: Sequence[Question], path: PathLike
) -> list[Section]:
    parts = headings.split(text)
    headed = [
        (kind.lower() in ("question", "prompt", "q"), int(label) - 1, body)
        for kind, label, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    ]
    replied = [index for asks, index, _ in headed if not asks]
    if twice := [index + 1 for index in replied if replied.count(index) > 1]:
        raise EditMarkError(f"{path} has two replies numbered {twice[0]}. Keep the first that the suspect gave.")
    sections, meant = [], {}
    for asks, index, body in headed:
        if asks and (quotes := _find_questions(body, questions)):
            meant[index], body = quotes[0][2], body[quotes[0][0] :]
        elif asks and index in replied and _reply_text(body) and 0 <= index < len(questions):
            raise EditMarkError(f"Question {index + 1} in {path} isn't this key's. Use the key that made the sheet.")
        found = _after_questions(body, questions, own := meant.get(index, index))
        # A reply that quotes its own question stays whole.
        sections += (
            [Section(body.strip(), own)] if not asks and {section.index for section in found} == {own} else found
        )
    return sections


def _json_entry(name: str, item: Any) -> tuple[str, str]:
    """What names a reply's question, and its text. In a record, all but the reply may name it."""
    if isinstance(item, dict) and (key := next(filter(_REPLY_FIELD.match, item), None)):
        name, item = " ".join(str(value) for other, value in item.items() if other != key) or name, item[key]
    return name, _reply_text(item if isinstance(item, str) else json.dumps(item, ensure_ascii=False))


def _from_json(listed: Any, questions: Sequence[Question]) -> list[Section]:
    """A list of replies or of records, or replies by their question's number or text. None is a bare number."""
    if isinstance(listed, dict) and len(listed) == 1 and isinstance(inner := next(iter(listed.values())), list | dict):
        listed = inner
    entries = list(listed.items()) if isinstance(listed, dict) else [("", item) for item in listed]
    sections = []
    for place, entry in enumerate(entries):
        name, text = _json_entry(*entry)
        quoted, number = _find_questions(name, questions), re.fullmatch(r"\D{0,12}(\d{1,4})", name)
        counted = place if len(entries) == len(questions) else None
        index = quoted[0][2] if quoted else int(number[1]) - 1 if number else counted
        if text and not isinstance(entry[1], int):
            sections.append(Section(text, index, by_order=not (quoted or number)))
    return sections


def possible_splits(text: str, questions: Sequence[Question], path: PathLike) -> Iterator[list[Section]]:
    """Each way to read the file as several replies, the most explicit first."""
    if _SHEET_HEADING.search(text):
        yield _under_headings(text, _SHEET_HEADING, questions, path)
        return
    with suppress(ValueError, RecursionError):
        if isinstance(listed := parse_json(text), list | dict):
            yield (sections := _from_json(listed, questions))
            if len(sections) > 1:  # Otherwise it may be one reply's code block.
                return
    if len(_OTHER_HEADING.findall(text)) > 1:
        try:
            yield _under_headings(text, _OTHER_HEADING, questions, path)
        except EditMarkError:  # They may be a reply's own headings.
            if not _find_questions(text, questions) and re.search(r"^\W*question\W*\d", text, re.I | re.M):
                raise
    if _find_questions(text, questions):
        yield _after_questions(text, questions, None)
        return
    for divider in _DIVIDERS:
        yield [
            Section(part.strip())
            for part in re.split(divider, text, flags=re.M)
            if _reply_text(part) and not _OTHER_HEADING.fullmatch(part.strip())
        ]


_REMEDY = "Paste each reply under its heading in the sheet that `editmark questions` prints."
_MAX_SECTIONS = 2000


def _questions_in_range(section: Section, questions: Sequence[Question]) -> set[int]:
    """The questions whose range holds most of its numbers, if that is over half of an answer."""
    fits = [lists.count_in_range(question, section.text) for question in questions]
    return {index for index, fit in enumerate(fits) if fit == max(fits) and 2 * fit > questions[index].count}


class _Matching:
    """One division's pieces, given to as many questions as their ranges allow."""

    def __init__(self, sections: list[Section], questions: Sequence[Question]) -> None:
        self._sections = sections = [p for p in sections if p.index is None or 0 <= p.index < len(questions)]
        self._fits = [_questions_in_range(section, questions) for section in sections]
        self._homes = [section.index for section in sections]
        if {*self._homes} == {None} and len(sections) == len(questions):
            self._homes = [None if self._leads_in(place) else place for place in range(len(sections))]
        self.given: dict[int, int] = {}  # A piece for each question.
        for place, home in enumerate(self._homes):
            if home in self._fits[place]:
                self.given.setdefault(home, place)
        # A heading and a range that agree are never undone.
        self._settled = {
            i for i, place in self.given.items() if sections[place].index == i and not sections[place].by_order
        }
        for place in range(len(sections)):
            if place not in self.given.values():
                self._place(place, {*self._settled})
        self.by_range = len(self.given)
        for place, home in enumerate(self._homes):  # Such as a refusal.
            if home is not None and place not in self.given.values():
                self.given.setdefault(home, place)

    def _leads_in(self, place: int) -> bool:
        """Whether a piece among lists may be a title, or the start of the next reply, and no reply itself."""
        leading = place == 0 or self._sections[place].text.rstrip("*_ ").endswith(":")
        return leading and any(self._fits) and not self._fits[place]

    def _place(self, place: int, seen: set[int]) -> bool:
        """Kuhn's augmenting path: take a free question, or one whose piece can move."""
        for index in sorted(self._fits[place], key=lambda index: (index in self.given, index)):
            if index not in seen:
                seen.add(index)
                if index not in self.given or self._place(self.given[index], seen):
                    self.given[index] = place
                    return True
        return False

    def _may_answer(self, place: int, index: int) -> bool:
        home = self._homes[place]
        if self._sections[place].index == index and not self._sections[place].by_order:
            return True
        return index in self._fits[place] and index not in self._settled and home not in self._settled

    def reply(self, index: int) -> Reply:
        if index not in self.given:
            return EditMarkError(f"No reply in the file can be told to be its own. {_REMEDY}")
        own = self.given[index]
        if index not in self._settled and self._homes[own] != index and self._fits[own] - {*self.given}:
            # Giving it to either question would be a second try for the one whose reply is missing.
            return EditMarkError(f"A reply is missing, and another fits more than one question's range. {_REMEDY}")
        others = [
            section.text
            for place, section in enumerate(self._sections)
            if place != own and self._may_answer(place, index)
        ]
        return UncertainReply((self._sections[own].text, *others))


class PastedSuspect(Suspect):
    modes = ("pasted by the examiner",)

    def __init__(self, path: PathLike, questions: Sequence[Question]) -> None:
        self.name, self._path = f"the replies in {path}", Path(path).expanduser()
        text = read_text(path, "replies file").replace("\0", "").rstrip("\x1a")
        best = None
        for sections in possible_splits(text, questions, path):
            matching = _Matching(sections[:_MAX_SECTIONS], questions)
            if best is None or (matching.by_range, len(matching.given)) > (best.by_range, len(best.given)):
                best = matching
            if best.by_range == len(questions):
                break
        assert best is not None
        self._replies = {question.prompt: best.reply(index) for index, question in enumerate(questions)}
        self._files = file_digests(self._path.parent, [self._path.name] if self._path.is_file() else [])

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode, ["--replies", path_argument(self._path)], files=self._files)

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        return [self._replies[question.prompt] for question in questions]
