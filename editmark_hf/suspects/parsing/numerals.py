"""Finding the numbers in a text, in any script's digits or any language's words."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache

from unicode_rbnf import RbnfEngine

# Keycaps, and characters of no width, may stand between one number's digits.
_DIGITS = re.compile(r"\d(?:[\ufe0f\u20e3\u200b-\u200d\u2060\u00ad]*\d)*")
_SPACED = re.compile(r"(?<!\d)(?<!\d[ -])\d(?:[ -]\d){1,4}(?![ -]?\d)")
_ESCAPE = re.compile(r"\\u[0-9a-f]{4}|%2[0c]|&#\w{1,6};", re.I)
_ROUND = (17, 18, 19, *range(20, 100, 10), *range(100, 1001, 100))
_UNSPACED = re.compile(r"[\u0e00-\u109f\u1780-\u17ff\u3040-\ud7af]")  # Scripts that join words: Thai to Hangul.
_SAME = str.maketrans("零两兩’", "〇二二'", " -‐‑\u00ad\u200b")


@dataclass(frozen=True, repr=False)
class Numeral:
    """A number, and where it stands in the reply."""

    value: int
    start: int
    end: int


def _digits_value(text: str) -> int:
    return int(re.sub(r"\D", "", text))


def in_digits(text: str, low: int, high: int) -> list[Numeral]:
    """Find the numbers from `low` to `high`, in order.

    Digits may be set apart, as in "1 8 7", or numbers run together.
    """
    text = _ESCAPE.sub(lambda match: ";" * len(match[0]), text)
    found = [Numeral(_digits_value(match[0]), *match.span()) for match in _SPACED.finditer(text)]
    width = len(str(high))
    for match in _DIGITS.finditer(text):
        if len(digits := match[0]) > 16 * width:
            continue
        if digits.isdecimal() and len(digits) > 2 * width and len(digits) % width == 0:
            found += [Numeral(int(text[at : at + width]), at, at + width) for at in range(*match.span(), width)]
        else:
            found.append(Numeral(_digits_value(digits), *match.span()))
    return sorted((number for number in found if low <= number.value <= high), key=lambda number: number.start)


@lru_cache(maxsize=1 << 16)
def _fold_character(char: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", char.casefold()) if not unicodedata.combining(c))


def _folded(text: str) -> str:
    """Remove case, accents, spaces and hyphens."""
    return "".join(map(_fold_character, text)).translate(_SAME)


@cache
def _engine(language: str) -> RbnfEngine:
    return RbnfEngine.for_language(language)


@lru_cache(maxsize=1 << 16)
def _spellings(language: str, number: int) -> frozenset[str]:
    """Return a number's folded spellings, by Unicode's rules for the language."""
    forms = {*_engine(language).format_number(number).text_by_ruleset.values()}
    forms |= {form.replace("hundred ", "hundred and ") for form in forms}
    forms |= {form.replace("one hundred", "a hundred") for form in forms}
    return frozenset(filter(None, map(_folded, forms)))


@cache
def _stems() -> dict[str, set[str]]:
    """Return, for each language, the stems of its round numbers. Any list of its numbers holds one."""
    return {
        language: {form[: max(4, len(form) - 2)] for number in _ROUND for form in _spellings(language, number)}
        for language in sorted(RbnfEngine.get_supported_languages())
    }


def _is_inside_word(text: str, at: int) -> bool:
    """Say whether a word runs across this offset."""
    pair = text[max(at - 1, 0) : at + 1]
    return len(pair) == 2 and at > 0 and pair.isalpha() and not _UNSPACED.search(pair)


def in_words(text: str, low: int, high: int) -> Iterator[list[Numeral]]:
    """Yield the spelled-out numbers from `low` to `high`, in order, once for each language that the text may be in."""
    pieces = [_folded(char) for char in text]
    folded = "".join(pieces)
    origin = [at for at, piece in enumerate(pieces) for _ in piece]
    for language, stems in _stems().items():
        if not any(stem in folded for stem in stems):
            continue
        values = {form: n for n in range(low, high + 1) for form in _spellings(language, n) if form in folded}
        if not values:
            continue
        longest_first = "|".join(map(re.escape, sorted(values, key=len, reverse=True)))
        found = (
            Numeral(values[m[0]], origin[m.start()], origin[m.end() - 1] + 1)
            for m in re.finditer(longest_first, folded)
        )
        yield [one for one in found if not _is_inside_word(text, one.start) and not _is_inside_word(text, one.end)]
