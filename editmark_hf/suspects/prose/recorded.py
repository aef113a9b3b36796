"""A suspect of whom there is only text that it already wrote."""

import os
from collections.abc import Sequence
from pathlib import Path

from ...io.files import digests
from ...io.records import Texts, passages_of
from ...scheme.generator import Question
from ..account import Account, argument
from ..base import Passage, Suspect


class RecordedSuspect(Suspect):
    offers = ("prose",)
    ways = ("supplied by the examiner",)

    def __init__(self, text: Texts) -> None:
        self._passages, self.name = passages_of(text), "the text that was given"
        self._arguments, self._files = ["--text", "TEXT_FILE"], {}
        if isinstance(text, (str, os.PathLike)):
            path = Path(text).expanduser()
            self.name, self._arguments = f"the text in {text}", ["--text", argument(path)]
            self._files = digests(path.parent, [path.name] * path.is_file())

    def ask_all(self, questions: Sequence[Question], way: str) -> None:
        """It can't be asked."""

    def written(self) -> list[Passage]:
        return self._passages

    def account(self, way: str) -> Account:
        return Account(self.name, way, self._arguments, files=self._files)
