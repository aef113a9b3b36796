"""A suspect of whom there is only text that it already wrote."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import EditMarkError
from ...io.files import file_digests
from ...io.records import Passage, Texts, _clean, _exchanges, _listed
from ...scheme.generator import Question
from ..base import Suspect, SuspectInfo, path_argument
from . import transcript


class RecordedSuspect(Suspect):
    evidence_kinds = ("prose",)
    modes = ("supplied by the examiner",)

    def __init__(self, text: Texts) -> None:
        self._passages, self.name = read_passages(text), "the text that was given"
        self._arguments, self._files = ["--text", "TEXT_FILE"], {}
        if isinstance(text, (str, os.PathLike)):
            path = Path(text).expanduser()
            self.name, self._arguments = f"the text in {text}", ["--text", path_argument(path)]
            self._files = file_digests(path.parent, [path.name] * path.is_file())

    def ask_all(self, questions: Sequence[Question], mode: str) -> None:
        """It can't be asked."""

    def written(self) -> list[Passage]:
        return self._passages

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode, self._arguments, files=self._files)


_CHUNK = re.compile(r".{1,2000}(?=\s|\Z)|.{1,2000}", re.S)  # So that a look can fall inside a long text.


def read_passages(given: Texts) -> list[Passage]:
    if isinstance(given, (str, os.PathLike)) and transcript.is_transcript(given):
        return transcript.read(given)[1]
    passages = [
        Passage(_clean(prompt) * (not place), chunk, raw=bool(place) or not prompt)
        for prompt, reply in _exchanges(_listed(given, "text"))
        for place, chunk in enumerate(_CHUNK.findall(_clean(reply)))
    ]
    if not passages:
        raise EditMarkError("The text holds no reply. Give plain text, or records with a `prompt` and a `reply`.")
    return passages
