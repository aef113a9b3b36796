"""Replies that were pasted from a chat window into a file, and the sheet of questions to paste them into.

Each reply is matched to its question by headings, by the question's text and by its range, never by the answer.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..io.files import PathLike, file_digests, user_path
from ..io.reports import holds_verdict
from ..io.tables import parse_user_text, read_user_text
from ..io.text import fenced_block, parse_json
from ..scheme.generator import Question
from . import pasted_records
from .asking import is_unfinished
from .base import Reply, Suspect, SuspectInfo, UncertainReply, path_argument
from .parsing import attempts, lists, thoughts

_SHEET_HEADING = re.compile(r"^[^\w\n]*=[^\S\n]*(question|reply)[^\S\n]+(\d{1,4})[^\S\n]*=[^\w\n]*$", re.I | re.M)
_OTHER_HEADING = re.compile(
    r"^[^\w\n]{0,12}((?:question|prompt|reply|answer|response)(?=[ #]{0,2}\d)|[qar](?=\d)|(?<=# )(?=\d+[^\w\n]*$))"
    r"[ #]{0,2}(\d{1,2})\b(?!,|\.\d)[^\w\n]{0,8}",
    re.I | re.M,
)
_SPEAKER = re.compile(
    r"^[^\w\n]*(user|you|me|assistant|model|bot|chatgpt|reply|answer|question)( said)?[^\w\n]*$", re.I | re.M
)
_NOTHING = re.compile(r"[\W_]*(n/?a|todo|tbd|none|null|missing|skipped|no (reply|answer|response))?[\W_]*", re.I)
_AROUND_BLOCK = 200  # Characters that may stand around a file's one code block, such as "Here it is:".
_NOT_THE_MODEL = ("user", "system")
_DIVIDERS = (r"^[ \t]*(?:#{1,6} .*|[-=*_]{3,})[ \t]*$", r"\n\s*\n", r"\n(?=\W{0,3}1[.)]\s)", r"\n")


@dataclass(frozen=True, repr=False)
class Section:
    """A part of the file that may be one reply."""

    text: str
    index: int | None = None  # The question that the file files it under.
    by_order: bool = False  # Whether only its place in a list says so.


def question_sheet(questions: Sequence[Question]) -> str:
    return "".join(
        f"=== Question {number} ===\n{question.prompt}\n=== Reply {number} ===\n\n\n"
        for number, question in enumerate(questions, 1)
    )


def _reply_text(text: str) -> str:
    """Return a section's text, or "" if it is only a gap or a placeholder where a reply should be."""
    return "" if _NOTHING.fullmatch(_SPEAKER.sub("", text)[:200]) and len(text) < 200 else text.strip()


def _find_questions(text: str, questions: Sequence[Question]) -> list[tuple[int, int, int]]:
    """Return (start, end, index) of each question quoted in a text.

    Only words count: editors change quotes and dashes.
    """
    patterns = (r"[\W_]*".join(re.findall(r"[^\W_]+", q.prompt)) + r"[:=)]?" for q in questions)
    return sorted((*m.span(), i) for i, pattern in enumerate(patterns) for m in re.finditer(pattern, text, re.I))


def _after_questions(text: str, questions: Sequence[Question], index: int | None) -> list[Section]:
    """Split a text at the questions that it quotes.

    What follows one is its reply, whatever the heading's `index` says.
    """
    quotes = _find_questions(text, questions)
    starts = [start for start, _, _ in quotes] + [len(text)]
    sections = [Section(_reply_text(text[: starts[0]]), index)]
    sections += [Section(_reply_text(text[end:stop]), i) for (_, end, i), stop in zip(quotes, starts[1:], strict=True)]
    return [section for section in sections if section.text]


def _under_headings(
    text: str, headings: re.Pattern[str], questions: Sequence[Question], path: PathLike
) -> list[Section]:
    """Split a text at numbered headings, such as "Question 1" and "Reply 1"."""
    parts = headings.split(text)
    headed = [
        (kind.lower() in ("question", "prompt", "q"), int(label) - 1, body)
        for kind, label, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    ]
    replied = Counter(index for is_question, index, _ in headed if not is_question)
    if twice := [index + 1 for index, count in replied.items() if count > 1]:
        raise EditMarkError(f"{path} has two replies numbered {twice[0]}. Keep the first that the suspect gave.")
    sections = []
    quoted_index = {}
    for is_question, index, body in headed:
        if is_question and (quotes := _find_questions(body, questions)):
            quoted_index[index] = quotes[0][2]
            body = body[quotes[0][0] :]
        elif is_question and index in replied and _reply_text(body) and 0 <= index < len(questions):
            raise EditMarkError(f"Question {index + 1} in {path} isn't this key's. Use the key that made the sheet.")
        found = _after_questions(body, questions, own := quoted_index.get(index, index))
        # A reply that quotes its own question stays whole.
        quotes_only_itself = not is_question and {section.index for section in found} == {own}
        sections += [Section(body.strip(), own)] if quotes_only_itself else found
    return sections


def _is_only_question(text: str, questions: Sequence[Question]) -> bool:
    return bool(_find_questions(text, questions)) and not _after_questions(text, questions, None)


def _json_entry(name: str, item: Any, questions: Sequence[Question]) -> tuple[str, str]:
    """Return what names a JSON entry's question, and its reply. In a record, every field but the reply may name it."""
    is_question = partial(_is_only_question, questions=questions)
    if isinstance(item, list) and sum(_holds_list(str(one), questions) for one in item[:_MAX_SECTIONS]) > 1:
        raise EditMarkError(
            "has a row with several lists of numbers. Give it a header, with 'reply' over the suspect's"
        )
    if isinstance(item, dict):
        key = pasted_records.reply_field(item, is_question)
        others = [str(value) for other, value in item.items() if other != key and not pasted_records.is_expected(other)]
        conversation = [str(item[key])] if isinstance(item[key], list | dict) else []
        name = next(
            (text for text in [*others, *conversation] if _find_questions(text, questions)), name or " ".join(others)
        )
        item = item[key]
    text = pasted_records.reply_text(item, is_question)
    return name, "" if is_question(text) else _reply_text(text)


def _from_json(listed: Any, questions: Sequence[Question]) -> list[Section]:
    """Read a list of replies or of records, or replies keyed by their question's number or text.

    Bare numbers are skipped.
    """
    if isinstance(listed, dict):
        listed = _unwrapped(listed, questions)
    entries = list(listed.items()) if isinstance(listed, dict) else [("", item) for item in listed]
    entries = [
        entry for entry in entries if not (isinstance(entry[1], dict) and entry[1].get("role") in _NOT_THE_MODEL)
    ]
    sections = []
    for place, entry in enumerate(entries[:_MAX_SECTIONS]):
        name, text = _json_entry(*entry, questions)
        quoted = _find_questions(name, questions)
        number = re.fullmatch(r"\D{0,12}(\d{1,4})", name)
        is_heading = bool(number) and name == entry[0]  # A number in a record's fields may be an id, or a count.
        if number and not is_heading and not 0 < int(number[1]) <= len(questions):
            number = None
        counted = place if len(entries) == len(questions) else None
        index = quoted[0][2] if quoted else int(number[1]) - 1 if number else counted
        if text and not isinstance(entry[1], int) and not (pasted_records.is_expected(entry[0]) and not quoted):
            sections.append(Section(text, index, by_order=not (quoted or is_heading)))
    return sections


def _unwrapped(document: dict[str, Any], questions: Sequence[Question]) -> list[Any] | dict[str, Any]:
    """Return the entries of a JSON object: those under its one list, those of its column of replies, or its own."""
    inner = {name: value for name, value in document.items() if isinstance(value, list | dict) and value}
    if all(re.fullmatch(r"\D{0,12}\d{1,4}", name) or _find_questions(name, questions) for name in inner):
        return document
    if len(inner) == 1 and not pasted_records.is_expected(*inner):
        return next(iter(inner.values()))
    records = [value for value in inner.values() if isinstance(value, list) and isinstance(value[0], dict)]
    if len(records) == 1:
        return records[0]
    return inner[pasted_records.reply_field(inner, lambda _: False)]


def _holds_list(text: str, questions: Sequence[Question]) -> bool:
    return len(text) > 4 and bool(_questions_in_range(Section(text), questions))


def _records(text: str, questions: Sequence[Question], path: PathLike) -> tuple[Any, bool]:
    """Return a file's JSON, its JSON Lines or its table's rows, or None. Also say whether they are the whole file.

    Otherwise they may be one reply's code block or table.
    """
    block = fenced_block(text)
    with suppress(ValueError):
        value = parse_json(text)
        around = text.replace(block, "") if block else ""
        is_whole = len(around) < _AROUND_BLOCK and not _holds_list(around, questions)
        return value if isinstance(value, list | dict) else None, is_whole
    with suppress(EditMarkError):  # A chat's own text may look like a table, and the other splits still find it.
        file = parse_user_text(text, path, "replies file", pasted_records.HEADINGS)
        if not file.lacks_header and (rows := list(islice(file.records or (), _MAX_SECTIONS))):
            named = Path(path).suffix.lower() in (".csv", ".tsv", ".json", ".jsonl", ".ndjson")
            return rows, named or any(_holds_list(str(row), questions) for row in rows)
    return None, False


def possible_splits(text: str, questions: Sequence[Question], path: PathLike) -> Iterator[list[Section]]:
    """Yield each way to split the file into replies, the most explicit first."""
    is_sheet = _SHEET_HEADING.search(text)
    records, is_whole = (None, False) if is_sheet else _records(text, questions, path)
    if records is not None:
        try:
            yield _from_json(records, questions)
        except (EditMarkError, RecursionError) as error:
            if is_whole:
                cause = error if isinstance(error, EditMarkError) else "is nested too deeply. Give a list of replies"
                raise EditMarkError(f"{path} {cause}.") from None
        if is_whole:
            return
    if pasted_records.has_expected_answers(text, path, partial(_holds_list, questions=questions)):
        raise EditMarkError(
            f"{path} seems to hold the expected answers beside the replies, and those would accuse any model. "
            "Take them out. If the suspect itself wrote a label such as 'Expected:', take out only the label."
        )
    if is_sheet:
        yield _under_headings(text, _SHEET_HEADING, questions, path)
        return
    if len(_OTHER_HEADING.findall(text)) > 1:
        try:
            yield _under_headings(text, _OTHER_HEADING, questions, path)
        except EditMarkError:  # They may be a reply's own headings.
            if not _find_questions(text, questions) and re.search(r"^[^\w\n]*question\W*\d", text, re.I | re.M):
                raise
    if _find_questions(text, questions):
        yield _after_questions(text, questions, None)
        return
    for divider in _DIVIDERS:
        parts = [part.strip() for part in re.split(divider, text, flags=re.M) if _reply_text(part)]
        yield [Section(part) for part in parts if not _OTHER_HEADING.fullmatch(part)]


_REMEDY = "Paste each reply under its heading in the sheet that `editmark questions` prints."
_NO_REPLY = f"The text there is neither a list of numbers nor a refusal, so it may not be a reply. {_REMEDY}"
_PARAGRAPH_WORDS = 12
_MAX_SECTIONS = 2000


def _questions_in_range(section: Section, questions: Sequence[Question]) -> set[int]:
    """Return the questions whose range holds most of a section's numbers, if that is over half of an answer."""
    text = thoughts.shorten(section.text)  # As much as is parsed later.
    fits = [lists.count_in_range(question, text) for question in questions]
    return {index for index, fit in enumerate(fits) if fit == max(fits) and 2 * fit > questions[index].count}


class _Matching:
    """Assigns the sections of one split to as many questions as their ranges allow, by bipartite matching."""

    def __init__(self, sections: list[Section], questions: Sequence[Question]) -> None:
        self._sections = sections = [p for p in sections if p.index is None or 0 <= p.index < len(questions)]
        self._questions = questions
        self._in_range = [_questions_in_range(section, questions) for section in sections]
        self._labels = [section.index for section in sections]
        if {*self._labels} == {None} and len(sections) == len(questions):
            self._labels = [None if self._may_be_lead_in(place) else place for place in range(len(sections))]
        self.given: dict[int, int] = {}  # The section that each question gets.
        for place, label in enumerate(self._labels):
            if label in self._in_range[place]:
                self.given.setdefault(label, place)
        # A heading and a range that agree are never undone.
        self._settled = {
            i for i, place in self.given.items() if sections[place].index == i and not sections[place].by_order
        }
        for place in range(len(sections)):
            if place not in self.given.values():
                self._augment(place, {*self._settled})
        self.by_range = len(self.given)
        for place, label in enumerate(self._labels):  # Such as a refusal.
            if label is not None and place not in self.given.values():
                self.given.setdefault(label, place)

    def _may_be_lead_in(self, place: int) -> bool:
        """Say whether a section without numbers may be a title, or the start of the next reply, and no reply itself."""
        leading = place == 0 or self._sections[place].text.rstrip("*_ ").endswith(":")
        return leading and any(self._in_range) and not self._in_range[place]

    def _augment(self, place: int, seen: set[int]) -> bool:
        """Give a section a free question, or one whose section can move: an augmenting path of Kuhn's algorithm."""
        for index in sorted(self._in_range[place], key=lambda index: (index in self.given, index)):
            if index not in seen:
                seen.add(index)
                if index not in self.given or self._augment(self.given[index], seen):
                    self.given[index] = place
                    return True
        return False

    def _may_answer(self, place: int, index: int) -> bool:
        """Say whether a section could also be a reply to this question."""
        label = self._labels[place]
        if self._sections[place].index == index and not self._sections[place].by_order:
            return True
        return index in self._in_range[place] and index not in self._settled and label not in self._settled

    def _is_under_its_question(self, index: int) -> bool:
        """Say whether a question's section stands under that question or its number, and is no placeholder."""
        section = self._sections[self.given[index]]
        return section.index is not None and not section.by_order and not attempts.is_placeholder(section.text)

    def _responds(self, index: int) -> bool:
        """Say whether a question's section tries to answer, refuses, or discusses it in words of its own."""
        question = self._questions[index]
        text = self._sections[self.given[index]].text
        if attempts.is_attempt(question, text) or attempts.is_refusal(text) or is_unfinished(question, text):
            return True
        if self._is_under_its_question(index):
            return attempts.is_about(question, text) or len(text.split()) >= _PARAGRAPH_WORDS
        own_words = {*re.findall(r"\w+", text)} - {*re.findall(r"\w+", question.prompt)}
        return attempts.is_about(question, text) and len(own_words) > 2

    def _is_surely_a_reply(self, index: int) -> bool:
        """Say whether a question's section is a model's reply. If most respond, any under its question counts."""
        if self._responds(index):
            return True
        return self._is_under_its_question(index) and 2 * sum(map(self._responds, self.given)) >= len(self._questions)

    def reply(self, index: int) -> Reply:
        """Return a question's section with any others that could be its reply, or an error if it has none for sure."""
        if index not in self.given:
            return EditMarkError(f"Nothing in the file can be matched to the question. {_REMEDY}")
        own = self.given[index]
        if index not in self._settled and self._labels[own] != index and self._in_range[own] - {*self.given}:
            # Giving it to either question would be a second try for the one whose reply is missing.
            return EditMarkError(f"A reply is missing, and another fits more than one question's range. {_REMEDY}")
        places = (place for place in range(len(self._sections)) if place != own and self._may_answer(place, index))
        others = [self._sections[place].text for place in places]
        return UncertainReply(
            (self._sections[own].text, *others), None if self._is_surely_a_reply(index) else _NO_REPLY
        )


def _match_replies(text: str, questions: Sequence[Question], path: PathLike) -> dict[str, Reply]:
    """Return the reply to each prompt, from the split of the text that answers the most."""
    best = None
    tried = []
    for sections in possible_splits(text, questions, path):
        if sections in tried:
            continue
        tried.append(sections)
        matching = _Matching(sections[:_MAX_SECTIONS], questions)
        if best is None or (matching.by_range, len(matching.given)) > (best.by_range, len(best.given)):
            best = matching
        if best.by_range == len(questions):
            break
    assert best is not None
    return {question.prompt: best.reply(index) for index, question in enumerate(questions)}


class PastedSuspect(Suspect):
    """A file of replies to the questions of one of the `sheets`, of which there is one for each key."""

    modes = ("pasted by the examiner",)

    def __init__(self, path: PathLike, *sheets: Sequence[Question]) -> None:
        self.name = f"the replies in {path}"
        self._path = user_path(path)
        text = read_user_text(path, "replies file")
        if holds_verdict(text):
            raise EditMarkError(
                f"{path} holds one of our own reports. It shows the key's answers, which would accuse any model. "
                "Give only what the suspect said."
            )
        self._replies: dict[str, Reply] = {}
        for questions in sheets:
            try:
                self._replies |= _match_replies(text, questions, path)
            except EditMarkError as error:
                if len(sheets) == 1:
                    raise
                self._replies |= {question.prompt: error for question in questions}  # They may be another key's.
        self._files = file_digests(self._path.parent, [self._path.name] if self._path.is_file() else [])

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode, ["--replies", path_argument(self._path)], files=self._files)

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        return [self._replies[question.prompt] for question in questions]
