"""Finding the likeliest list of numbers in a reply. `lists.py` adds all the others, so this one may be wrong.

It is given the question without its answer, which the p-value depends on.
"""

import re
import unicodedata

from . import thoughts
from .numerals import Numeral

_NUMBER = re.compile(r"(?<![\d.])\d+(?:\.\d+)?|(?<=\D\.)\d+")
_ITEM = re.compile(r"^[ \t>*#|_-]{0,8}(?:\w{1,10} )?[(#]?(\d{1,2})(?:st|nd|rd|th)?[ *_]{0,3}(?:[.):|]| - )(?!\d)", re.M)
_INLINE_ITEM = re.compile(r"(?<![\w.])\(?(\d{1,2})[.):](?=\s{1,3}\W{0,3}\d)")
_BULLET = re.compile(r"^[ \t]{0,8}[-*+•]\s", re.M)
_LABEL = re.compile(r"(?<![^\W\d_])[^\W\d]{1,12}(?:_?\{?\d{1,2}\}?|\[\d{1,2}\])[\"']?\s{0,2}[=:]")
_GLUE = re.compile(r"\\[a-zA-Z]+|\b(?:and|or|then|finally)\b|\b[a-zA-Z]\s{0,2}=|</?\w{1,6}>|\.0+\b")
_ELLIPSIS = re.compile(r"\.\.\.|…|\\[lc]?dots")


def _blank(text: str, start: int, end: int, filler: str = " ") -> str:
    """Hide a span but keep every offset."""
    return text[:start] + filler * (end - start) + text[end:]


def _hide(pattern: str | re.Pattern[str], text: str, filler: str) -> str:
    return re.sub(pattern, lambda match: filler * len(match[0]), text)


def _without_question(text: str, prompt: str, low: int, high: int) -> str:
    """Hide thoughts, an echo of the prompt, and restatements of its range. Letters end a list; spaces don't."""
    start, end = thoughts.answer_span(text)
    text = _blank(text[:end], 0, start, "x")
    text = _hide(r"\s+".join(map(re.escape, prompt.split())), text, "x")
    least = rf"(?<!\d)(?:{low - 1}|{low})(?!\d)"
    most = rf"(?<!\d)(?:{high}|{high + 1})(?!\d)"
    link = r"[^\d\n,]{0,20}?(?:to|through|most|max|under|below|than|[<>≤≥–—]|\\[lg][et]|\.\.)[^\d\n,]{0,24}|\s?-\s?"
    for pattern in (
        rf"{least}(?:{link}){most}|{most}(?:{link}){least}",
        rf"(?i:between)\W{{1,6}}{least}\D{{1,24}}{most}",
        rf"[\[(]{least},\s?{most}[\])]",
    ):
        text = re.sub(pattern, lambda match: match[0] if "\n" in match[0] else "x" * len(match[0]), text)
    return text


def _without_counters(text: str) -> tuple[str, list[int]]:
    """Hide the 1, 2, 3 of a numbered list. Return the text, and where each list item starts."""
    starts = [match.end() for match in _BULLET.finditer(text)]
    for pattern in (_ITEM, _INLINE_ITEM):
        markers: list[re.Match[str]] = []
        expected = 1
        for match in pattern.finditer(text):
            if int(match[1]) in (1, expected):
                markers.append(match)
                expected = int(match[1]) + 1
        for match in markers[:200] if len(markers) > 1 else []:
            text = _blank(text, *match.span())
            starts.append(match.end())
    return _hide(_LABEL, text, " "), sorted(starts)


def _runs(text: str, numbers: list[Numeral]) -> list[list[Numeral]]:
    """Group the numbers that only punctuation, markup and "and" keep apart."""
    runs: list[list[Numeral]] = []
    elided = set()
    for before, number in zip([None, *numbers], numbers, strict=False):
        gap = text[before.end : number.start] if before else "x"
        if len(gap) > 80 or re.search(r"[^\W_]|[.!?:]\s", _GLUE.sub("", _ELLIPSIS.sub("", gap))):
            runs.append([])
        elif _ELLIPSIS.search(gap):
            elided.add(len(runs) - 1)  # "12, 13, ..., 100" describes the range.
        runs[-1].append(number)
    return [run for index, run in enumerate(runs) if index not in elided]


def likeliest_list(reply: str, prompt: str, low: int, high: int, count: int) -> list[Numeral]:
    """Return up to `count` numbers, in order.

    One that is out of range keeps its place, so the later ones still count.
    """
    # Fold full-width digits and the like, one character for one, so that offsets hold.
    text = reply[: thoughts.MAX_REPLY_CHARS]
    if not text.isascii():
        text = "".join(folded if len(folded := unicodedata.normalize("NFKC", c)) == 1 else c for c in text)
    text, items = _without_counters(_without_question(text, prompt, low, high))
    numbers = [
        Numeral(int(float(match[0])), *match.span())
        for match in _NUMBER.finditer(text)
        if len(match[0]) < 12 and float(match[0]).is_integer()
    ]

    def in_range(found: list[Numeral]) -> int:
        return sum(low <= number.value <= high for number in found[:count])

    runs = _runs(text, numbers)
    for run in runs:
        if len(run) >= count and 2 * in_range(run) > count:
            return run[:count]
    # No plain list: try the first fitting number of each list item, then every fitting number in the prose.
    inside = [number for number in numbers if low <= number.value <= high]
    firsts = (next((number for number in inside if number.start >= start), None) for start in items[:200])
    itemised = list(dict.fromkeys(number for number in firsts if number))
    best = max(runs, key=in_range, default=[])
    if len(itemised) >= count:
        return itemised[:count]
    return (best if len(best) >= count or in_range(best) >= in_range(inside) else inside)[:count]
