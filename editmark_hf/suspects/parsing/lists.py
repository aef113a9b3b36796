"""Finding every list of numbers that a reply might mean as its answer, the likeliest first.

Nothing here sees the key's answer, and the p-value is corrected for each list. So a list too many costs little, and the
reply needn't be understood.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import chain, groupby, islice

from ...scheme.generator import Question
from . import likeliest, numerals, thoughts
from .numerals import Numeral

MAX_LISTS = 4096
_COLUMNS = 5
_CONTEXT = 24
_BEFORE = re.compile(r"[^\W\d]*[^\w\n]*\Z")
_AFTER = re.compile(r"[^\S\n]*(?:[^\W\d]+|\W{0,2})")
_OPENING_CHARS = 16

Numbers = Sequence[Numeral]


def values(numbers: Numbers) -> tuple[int, ...]:
    return tuple(number.value for number in numbers)


def _grouped(numbers: Numbers, by: Callable[[Numeral], Hashable]) -> list[list[Numeral]]:
    groups = defaultdict(list)
    for number in numbers:
        groups[by(number)].append(number)
    return list(groups.values())


def _split(text: str, numbers: Numbers, at: str) -> list[list[Numeral]]:
    """Start a new group wherever the text between two numbers holds the pattern."""
    groups: list[list[Numeral]] = []
    for number in numbers:
        if not groups or re.search(at, text[groups[-1][-1].end : number.start]):
            groups.append([])
        groups[-1].append(number)
    return groups


def _sequences(text: str, numbers: Numbers, question: Question) -> Iterator[Numbers]:
    """Yield each subsequence in which an answer's numbers may stand side by side: runs, columns, like formatting."""
    yield from (run for run in _split(text, numbers, r"[^\W\d_]|\n\n|[.:!?]\s") if len(run) == question.count)
    yield numbers
    inner = [number for number in numbers if number.value not in (question.low, question.high)]
    for sequence in (numbers, inner):  # A reply may name the range's ends, and its own numbers, again and again.
        yield [next(repeats) for _, repeats in groupby(sequence, lambda number: number.value)]
        yield [same[0] for same in _grouped(sequence, lambda number: number.value)]
        for boundary in (r"\n", r"\n\s*\n", r"[\n.;。]"):
            rows = _split(text, sequence, boundary)
            for column in (0, -1, *range(1, _COLUMNS)):
                yield [row[column] for row in rows if len(row) > column]
    # Set in the same way, such as in bold or after one word.
    yield from _grouped(numbers, lambda n: _BEFORE.findall(text[max(n.start - _CONTEXT, 0) : n.start])[0].casefold())
    yield from _grouped(numbers, lambda n: _AFTER.findall(text[n.end : n.end + _CONTEXT])[0].casefold())
    for stride in range(2, _COLUMNS + 1):
        yield from (numbers[first::stride] for first in range(stride))


def _windows(text: str, numbers: Numbers, question: Question) -> Iterator[Numbers]:
    """Yield each window of as many different numbers as an answer has. A sequence's ends come before its middle."""
    count = question.count
    if len({*values(numbers)}) < count or len(numbers) == count:
        yield [same[0] for same in _grouped(numbers, lambda number: number.value)]
        return
    sequences = [sequence for sequence in _sequences(text, numbers, question) if len(sequence) >= count]
    ends = (end for sequence in sequences for end in (sequence[:count], sequence[-count:]))
    middles = (sequence[at : at + count] for sequence in sequences for at in range(1, len(sequence) - count))
    yield from (window for window in chain(ends, middles) if len({*values(window)}) == count)


def _lists_in_span(reply: str, start: int, end: int, question: Question) -> Iterator[Numbers]:
    """Yield the lists in one part of a reply: in digits, and in words if there are too few digits."""
    text = " " * start + reply[start:end]
    low = question.low
    high = question.high
    digits = numerals.in_digits(text, low, high)
    yield from _windows(text, digits, question)
    if len({*values(digits)} - {low, high}) < question.count and text.strip():
        for words in numerals.in_words(text, low, high):
            if 2 * len(words) > question.count:
                yield from _windows(text, words, question)
                yield from _windows(text, sorted([*words, *digits], key=lambda number: number.start), question)


def _unique(lists: Iterable[Numbers]) -> Iterator[Numbers]:
    """Skip lists that came before, and empty ones but the first."""
    seen: set[tuple[int, ...]] = set()
    for numbers in lists:
        if values(numbers) not in seen and (numbers or not seen):
            seen.add(values(numbers))
            yield numbers


def _likeliest(question: Question, reply: str) -> list[Numeral]:
    return likeliest.likeliest_list(reply, question.prompt, question.low, question.high, question.count)


def find_lists(question: Question, reply: str) -> list[Numbers]:
    """Return the likeliest list, the others in the answer, and then those in thoughts. Only the first may be empty."""
    start, end = thoughts.answer_span(reply)
    parts = (_lists_in_span(reply, *span, question) for span in ((start, end), (0, start), (end, len(reply))))
    return list(islice(_unique(chain([_likeliest(question, reply)], *parts)), MAX_LISTS))


def count_in_range(question: Question, text: str) -> int:
    """Count the different numbers of the question's range that a text holds, up to a whole answer's."""
    lists = _lists_in_span(text, 0, len(text), question)
    best = 0
    for numbers in lists:
        if (best := max(best, len(numbers))) == question.count:
            break
    return best


def holds_answer(question: Question, text: str) -> bool:
    return count_in_range(question, text) == question.count


def opens_with_answer(question: Question, reply: str) -> bool:
    """Say whether a reply starts with a whole list, as a marked model's does."""
    found = _likeliest(question, reply)
    lead = thoughts.answer(reply[: found[0].start]).strip() if found else ""
    return len(found) == question.count and len(lead) <= _OPENING_CHARS
