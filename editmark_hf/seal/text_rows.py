"""Tokenising a suspect's passages into rows for the original to score. Repeated text is left unscored."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from typing import Any

from ..errors import EditMarkError
from ..io.records import Passage
from ..modeling import prompts

ROW_LENGTH = 256
_CONTEXT = 64  # The most tokens of a prompt, or of the row before, that a row starts with.
_REPEAT = 5  # A token is a repeat if the n-gram of this length that it ends has come before.
_CHAT = prompts.Context(chat=True, today=date(2025, 6, 1))


@dataclass(frozen=True, repr=False)
class TextRow:
    tokens: list[int]
    scored: list[bool]  # For each token. Never the first.


def _encodable(text: str) -> str:
    return text.encode(errors="replace").decode()  # Tokenizers refuse lone surrogates.


@dataclass(repr=False)
class TextRows:
    """All the rows so far, each of at most `length` tokens."""

    tokenizer: Any
    length: int
    rows: list[TextRow] = field(default_factory=list)
    fresh: int = 0  # How many tokens are scored.
    read: int = 0  # How many there were.
    _seen: set[tuple[int, ...]] = field(default_factory=set)

    def _tokens(self, text: str) -> list[int]:
        return prompts.encode(self.tokenizer, _encodable(text), _CHAT)

    def _prompt_tokens(self, passage: Passage) -> list[int]:
        """Tokenise a passage's prompt.

        The suspect's template and system prompt are unknown, so the original's stand in.
        """
        prompt = _encodable(passage.prompt)
        first = passage.text[:1]
        # Nothing tells whether a function has a template, but a reply doesn't start in the middle of a sentence.
        raw = passage.raw or first in (" ", ",") or first.islower()
        if not raw and prompts.has_chat_template(self.tokenizer):
            with suppress(EditMarkError):
                return self._tokens(prompts.render(self.tokenizer, prompt, _CHAT))
        return prompts.encode(self.tokenizer, prompt if raw else prompt + "\n\n")

    def cost(self, passage: Passage) -> int:
        """Return the tokens of the budget that a passage used."""
        return max(1, passage.tokens, len(self._tokens(passage.text)))

    def add(self, passage: Passage) -> None:
        """Append a passage's rows. Its prompt, its echoes of the prompt and its repeats aren't scored."""
        opening = self._prompt_tokens(passage)
        tokens = self._tokens(passage.text)
        echoes = {*_ngrams(self._tokens(passage.prompt))}
        scored = []
        for ngram in _ngrams(tokens):
            scored.append(ngram not in self._seen and ngram not in echoes)
            self._seen.add(ngram)
        self.read += len(tokens)
        context = min(_CONTEXT, self.length // 2)
        if len(opening) > context:
            opening = opening[:1] + opening[1 - context :]  # The first may be a BOS.
        tokens = opening + tokens
        scored = [False] * len(opening) + scored
        start = 0
        while start < len(tokens):
            before = tokens[:1] + tokens[start - context // 2 : start] if start else []
            stop = start + self.length - len(before)
            flags = [False, *([False] * len(before) + scored[start:stop])[1:]]
            if any(flags):
                end = len(flags) - flags[::-1].index(True)
                self.rows.append(TextRow((before + tokens[start:stop])[:end], flags[:end]))
                self.fresh += sum(flags)
            start = stop


def _ngrams(tokens: list[int]) -> list[tuple[int, ...]]:
    return [tuple(tokens[max(0, end - _REPEAT) : end]) for end in range(1, len(tokens) + 1)]
