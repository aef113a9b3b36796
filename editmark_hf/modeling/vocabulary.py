"""The bytes that each token of a vocabulary stands for, so that tokens can be compared between tokenizers."""

import re
from typing import Any

_BYTE_FALLBACK = re.compile(r"<0x([0-9A-F]{2})>")
# Byte-level BPE writes a printable byte as its own character, and the others in order from U+0100 on.
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_BYTE_OF = {chr(byte): byte for byte in _PRINTABLE} | {
    chr(256 + place): byte for place, byte in enumerate(byte for byte in range(256) if byte not in _PRINTABLE)
}


def _from_byte_level(token: str) -> bytes:
    return bytes(map(_BYTE_OF.__getitem__, token)) if _BYTE_OF.keys() >= {*token} else _from_sentencepiece(token)


def _from_sentencepiece(token: str) -> bytes:
    fallback = _BYTE_FALLBACK.fullmatch(token)
    return bytes.fromhex(fallback[1]) if fallback else token.replace("\u2581", " ").encode(errors="replace")


def _tokens(tokenizer: Any, ids: range) -> list[str | bytes]:
    """Return tokens as the vocabulary spells them. One built on tiktoken may give bytes, and raise for an unused id."""
    try:
        return [token or "" for token in tokenizer.convert_ids_to_tokens(list(ids))]
    except (LookupError, ValueError):
        middle = len(ids) // 2
        return _tokens(tokenizer, ids[:middle]) + _tokens(tokenizer, ids[middle:]) if middle else [""]


def token_bytes(tokenizer: Any, size: int) -> list[bytes]:
    """Return the bytes of the first `size` tokens. They are empty for special, added and unused tokens.

    The signs of the seal's token bias go by these, so this rule is part of its format.
    """
    tokens = _tokens(tokenizer, range(min(size, len(tokenizer))))
    starts = [token[:1] for token in tokens]
    convert = _from_byte_level if starts.count("\u0120") > starts.count("\u2581") else _from_sentencepiece
    added = {*tokenizer.all_special_ids, *tokenizer.added_tokens_decoder}
    found = [token if isinstance(token, bytes) else convert(token) for token in tokens]
    found = [b"" if index in added else token for index, token in enumerate(found)]
    return found + [b""] * (size - len(found))
