"""Finding the characters in a name that are invisible, or that look like others."""

import unicodedata

import regex
from confusable_homoglyphs import categories, confusables

_INVISIBLE = regex.compile(r"[\p{Default_Ignorable_Code_Point}\p{C}\p{Zl}\p{Zp}\u2800\ufffc]")
# Invisible characters that spelling needs: at an Indic virama, between joining letters, in emoji, or as variants.
_NEEDED = regex.compile(
    r"(?<=\p{Canonical_Combining_Class=Virama})[\u200c\u200d]"
    r"|(?<=[\p{Joining_Type=D}\p{Joining_Type=L}]\p{Mn}*)\u200c(?=\p{Mn}*[\p{Joining_Type=D}\p{Joining_Type=R}])"
    r"|(?<=[\p{Bengali}\p{Sinhala}])\u200d(?=\p{Canonical_Combining_Class=Virama})"
    r"|(?<=\p{Extended_Pictographic}[\ufe0f\p{Emoji_Modifier}]?)\u200d(?=\p{Extended_Pictographic})"
    r"|(?<=\p{Extended_Pictographic})\ufe0f|(?<=[\d#*])\ufe0f(?=\u20e3)"
    r"|(?<=\p{Han})[\U000e0100-\U000e01ef]|(?<=\p{Mongolian}(?<=\p{L}))[\u180b-\u180f]"
)
_ALPHABETS = ("LATIN", "CYRILLIC", "GREEK", "ARMENIAN", "CHEROKEE", "COPTIC", "LISU")
_ODD_LATIN = regex.compile(r"[\u01c0\u0251\u0261\u1d00-\u1d7f\ua730\ua731]")  # Phonetic look-alikes.


def _is_confusable(char: str, script: str) -> bool:
    return bool(confusables.is_confusable(char, preferred_aliases=[script]))


def _homoglyph_positions(name: str) -> set[int]:
    """Find letters that imitate those of their word's alphabet, and whole words that imitate Latin in a Latin name."""
    found = {match.start() for match in _ODD_LATIN.finditer(name)}
    for word in regex.finditer(r"[\p{L}\p{M}]+", name):
        scripts = {at: categories.alias(name[at]) for at in range(*word.span())}
        scripts = {at: script for at, script in scripts.items() if script in _ALPHABETS}
        used = [*scripts.values()]
        if len({*used}) > 1:
            main = max(sorted({*used}, key=_ALPHABETS.index), key=used.count)
            found |= {at for at, script in scripts.items() if script != main and _is_confusable(name[at], main)}
        elif len(used) > 1 and used[0] != "LATIN" and all(_is_confusable(name[at], "LATIN") for at in scripts):
            # Alone, it may be a real word. Acronyms such as the Russian for Ltd often stand beside Latin names.
            if regex.search("[A-Za-z]", name) and not word[0].isupper():
                found |= {*scripts}
    return found


def suspicious_characters(name: str) -> list[str]:
    """Return a name's homoglyphs, and the invisible characters that its script doesn't need.

    Line breaks and tabs are allowed, since a spreadsheet's cell may hold them.
    """
    if name.isascii() and name.isprintable():
        return []
    unseen = {match.start() for match in _INVISIBLE.finditer(name)} - {m.start() for m in _NEEDED.finditer(name)}
    return [name[at] for at in sorted(unseen | _homoglyph_positions(name)) if name[at] not in "\t\n\r"]


def _code_point(char: str) -> str:
    return f"U+{ord(char):04X}"


def describe_character(char: str) -> str:
    return f"{_code_point(char)} {unicodedata.name(char, '')}".strip()


def reveal(name: str) -> str:
    """Write each invisible character or homoglyph as its code point. A name that needs them is also given plainly."""
    if name.isascii() and name.isprintable():
        return name
    alike = _homoglyph_positions(name)
    spelled = "".join(
        f"<{_code_point(char)}>" if at in alike or _INVISIBLE.match(char) or (char.isspace() and char != " ") else char
        for at, char in enumerate(name)
    )
    is_needed = _NEEDED.search(name) and not suspicious_characters(name) and "\n" not in name
    return f"{name} ({spelled})" if is_needed else spelled


def non_ascii_characters(name: str) -> list[str]:
    """List the code point and Unicode name of each character that isn't printable ASCII."""
    return [describe_character(char) for char in dict.fromkeys(name) if not (char.isascii() and char.isprintable())]
