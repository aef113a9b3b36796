"""Replies pasted from a chat window, each matched to its question by headings, text and range, never by the answer."""

from collections.abc import Sequence
from pathlib import Path

from ..errors import EditMarkError
from ..io.files import PathLike, digests, read_text
from ..scheme.generator import Question
from . import sheets
from .account import Account, argument
from .base import Reply, Suspect, Uncertain
from .parsing import lists
from .sheets import Piece

_REMEDY = "Paste each reply under its heading in the sheet that `editmark questions` prints."
_MAX_PIECES = 2000


def _fitting(piece: Piece, questions: Sequence[Question]) -> set[int]:
    """The questions whose range holds most of its numbers, if that is over half of an answer."""
    fits = [lists.fit(question, piece.text) for question in questions]
    return {index for index, fit in enumerate(fits) if fit == max(fits) and 2 * fit > questions[index].count}


class _Matching:
    """One division's pieces, given to as many questions as their ranges allow."""

    def __init__(self, pieces: list[Piece], questions: Sequence[Question]) -> None:
        self._pieces = pieces = [p for p in pieces if p.index is None or 0 <= p.index < len(questions)]
        self._fits = [_fitting(piece, questions) for piece in pieces]
        self._homes = [piece.index for piece in pieces]
        if {*self._homes} == {None} and len(pieces) == len(questions):
            self._homes = [None if self._leads_in(place) else place for place in range(len(pieces))]
        self.given: dict[int, int] = {}  # A piece for each question.
        for place, home in enumerate(self._homes):
            if home in self._fits[place]:
                self.given.setdefault(home, place)
        # A heading and a range that agree are never undone.
        self._settled = {
            i for i, place in self.given.items() if pieces[place].index == i and not pieces[place].by_order
        }
        for place in range(len(pieces)):
            if place not in self.given.values():
                self._place(place, {*self._settled})
        self.by_range = len(self.given)
        for place, home in enumerate(self._homes):  # Such as a refusal.
            if home is not None and place not in self.given.values():
                self.given.setdefault(home, place)

    def _leads_in(self, place: int) -> bool:
        """Whether a piece among lists may be a title, or the start of the next reply, and no reply itself."""
        leading = place == 0 or self._pieces[place].text.rstrip("*_ ").endswith(":")
        return leading and any(self._fits) and not self._fits[place]

    def _place(self, place: int, seen: set[int]) -> bool:
        """Kuhn's augmenting path: take a free question, or one whose piece can move."""
        for index in sorted(self._fits[place], key=lambda index: (index in self.given, index)):
            if index not in seen:
                seen.add(index)
                if index not in self.given or self._place(self.given[index], seen):
                    self.given[index] = place
                    return True
        return False

    def _may_answer(self, place: int, index: int) -> bool:
        home = self._homes[place]
        if self._pieces[place].index == index and not self._pieces[place].by_order:
            return True
        return index in self._fits[place] and index not in self._settled and home not in self._settled

    def reply(self, index: int) -> Reply:
        if index not in self.given:
            return EditMarkError(f"No reply in the file can be told to be its own. {_REMEDY}")
        own = self.given[index]
        if index not in self._settled and self._homes[own] != index and self._fits[own] - {*self.given}:
            # Giving it to either question would be a second try for the one whose reply is missing.
            return EditMarkError(f"A reply is missing, and another fits more than one question's range. {_REMEDY}")
        others = [
            piece.text for place, piece in enumerate(self._pieces) if place != own and self._may_answer(place, index)
        ]
        return Uncertain((self._pieces[own].text, *others))


class PastedSuspect(Suspect):
    ways = ("pasted by the examiner",)

    def __init__(self, path: PathLike, questions: Sequence[Question]) -> None:
        self.name, self._path = f"the replies in {path}", Path(path).expanduser()
        text = read_text(path, "replies file").replace("\0", "").rstrip("\x1a")
        best = None
        for pieces in sheets.divisions(text, questions, path):
            matching = _Matching(pieces[:_MAX_PIECES], questions)
            if best is None or (matching.by_range, len(matching.given)) > (best.by_range, len(best.given)):
                best = matching
            if best.by_range == len(questions):
                break
        assert best is not None
        self._replies = {question.prompt: best.reply(index) for index, question in enumerate(questions)}
        self._files = digests(self._path.parent, [self._path.name] if self._path.is_file() else [])

    def account(self, way: str) -> Account:
        return Account(self.name, way, ["--replies", argument(self._path)], files=self._files)

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply]:
        return [self._replies[question.prompt] for question in questions]
