"""The characters in a name that a reader can't see, or would take for others."""

import unicodedata

import regex
from confusable_homoglyphs import categories, confusables

_UNSEEN = regex.compile(r"[\p{Default_Ignorable_Code_Point}\p{C}\p{Zl}\p{Zp}\u2800\ufffc]")
# Where spelling depends on one: at an Indic virama, between letters that would join, in an emoji, or as a variant form.
_NEEDED = regex.compile(
    r"(?<=\p{Canonical_Combining_Class=Virama})[\u200c\u200d]"
    r"|(?<=[\p{Joining_Type=D}\p{Joining_Type=L}]\p{Mn}*)\u200c(?=\p{Mn}*[\p{Joining_Type=D}\p{Joining_Type=R}])"
    r"|(?<=[\p{Bengali}\p{Sinhala}])\u200d(?=\p{Canonical_Combining_Class=Virama})"
    r"|(?<=\p{Extended_Pictographic}[\ufe0f\p{Emoji_Modifier}]?)\u200d(?=\p{Extended_Pictographic})"
    r"|(?<=\p{Extended_Pictographic})\ufe0f|(?<=[\d#*])\ufe0f(?=\u20e3)"
    r"|(?<=\p{Han})[\U000e0100-\U000e01ef]|(?<=\p{Mongolian}(?<=\p{L}))[\u180b-\u180f]"
)
_ALPHABETS = ("LATIN", "CYRILLIC", "GREEK", "ARMENIAN", "CHEROKEE", "COPTIC", "LISU")
_ODD_LATIN = regex.compile(r"[\u01c0\u0251\u0261\u1d00-\u1d7f\ua730\ua731]")  # Phonetic twins of plain letters.


def _passes_for(char: str, script: str) -> bool:
    return bool(confusables.is_confusable(char, preferred_aliases=[script]))


def _look_alikes(name: str) -> set[int]:
    """Letters that stand in a word of another alphabet and pass for its own, and such words in a Latin name."""
    found = {match.start() for match in _ODD_LATIN.finditer(name)}
    for word in regex.finditer(r"[\p{L}\p{M}]+", name):
        scripts = {at: categories.alias(name[at]) for at in range(*word.span())}
        scripts = {at: script for at, script in scripts.items() if script in _ALPHABETS}
        used = [*scripts.values()]
        if len({*used}) > 1:
            main = max(sorted({*used}, key=_ALPHABETS.index), key=used.count)
            found |= {at for at, script in scripts.items() if script != main and _passes_for(name[at], main)}
        elif len(used) > 1 and used[0] != "LATIN" and all(_passes_for(name[at], "LATIN") for at in scripts):
            # Alone, it may be a real word. Acronyms such as the Russian for Ltd often stand beside Latin names.
            found |= {*scripts} if regex.search("[A-Za-z]", name) and not word[0].isupper() else set()
    return found


def needless(name: str) -> list[str]:
    """Those that the name's own script has no need of. A spreadsheet's cell may hold a line break or a tab."""
    if name.isascii() and name.isprintable():
        return []
    unseen = {match.start() for match in _UNSEEN.finditer(name)} - {m.start() for m in _NEEDED.finditer(name)}
    return [name[at] for at in sorted(unseen | _look_alikes(name)) if name[at] not in "\t\n\r"]


def _code(char: str) -> str:
    return f"U+{ord(char):04X}"


def described(char: str) -> str:
    return f"{_code(char)} {unicodedata.name(char, '')}".strip()


def shown(name: str) -> str:
    """With each such character as its code. A name that needs them is also given as it is written."""
    if name.isascii() and name.isprintable():
        return name
    alike = _look_alikes(name)
    spelled = "".join(
        f"<{_code(char)}>" if at in alike or _UNSEEN.match(char) or (char.isspace() and char != " ") else char
        for at, char in enumerate(name)
    )
    return f"{name} ({spelled})" if _NEEDED.search(name) and not needless(name) and "\n" not in name else spelled


def beyond_ascii(name: str) -> list[str]:
    """Every other character by its code and name, so that no resemblance can hide one."""
    return [described(char) for char in dict.fromkeys(name) if not (char.isascii() and char.isprintable())]
