"""A suspect that is only a record of text that a model already wrote."""

import os
from collections.abc import Sequence

from ...io.files import file_digests, user_path
from ...io.records import Passage, Texts, read_passages
from ...scheme.generator import Question
from ..base import Suspect, SuspectInfo, path_argument
from . import transcript


class RecordedSuspect(Suspect):
    evidence_kinds = ("prose",)
    modes = ("supplied by the examiner",)

    def __init__(self, text: Texts) -> None:
        self.name = "the text that was given"
        self._arguments = ["--text", "TEXT_FILE"]
        self._files: dict[str, str] = {}
        if not isinstance(text, str | os.PathLike):
            self._passages = read_passages(text)
            return
        self._passages = transcript.read(text)[1] if transcript.is_transcript(text) else read_passages(text)
        path = user_path(text)
        self.name = f"the text in {text}"
        self._arguments = ["--text", path_argument(path)]
        if path.is_file():
            self._files = file_digests(path.parent, [path.name])

    def ask_all(self, questions: Sequence[Question], mode: str) -> None:
        """Return None, since a record can't be asked."""

    def recorded_text(self) -> list[Passage]:
        return self._passages

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode, self._arguments, files=self._files)
