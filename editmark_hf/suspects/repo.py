"""Examining a model in its files, and saying which files those were. It is loaded only if it has to run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from ..checkpoints.formats.discovery import in_part, list_files, shaping
from ..checkpoints.formats.reader import FileShelf, ModelShelf, Shelf
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import model_name
from ..io.files import digests
from ..modeling.projections import survey
from ..scheme.generator import Question
from .account import Account, argument, flags
from .base import Passage, Reply, Scorer, Scores, Suspect

if TYPE_CHECKING:
    from ..checkpoints.loading import Loaded
    from .model import ModelSuspect

_BARE = ", without the adapter"


def _digests(loaded: "Loaded", source: Source) -> dict[str, str]:
    own = digests(loaded.files.folder, shaping(loaded.files, loaded.weights, source.trust_remote_code))
    under = _digests(loaded.under, source) if loaded.under else {}
    return own | {f"{name} of the base model": digest for name, digest in under.items()}


class RepoSuspect(Suspect):
    """A repo, a folder or a GGUF file."""

    offers = ("replies", "likelihoods", "weights")
    local = True
    at_once = 64

    def __init__(self, source: Source) -> None:
        self.source, self._listed = source, list_files(source)
        name, within = model_name(source.name), PurePosixPath(source.subfolder or "", source.gguf_file or "")
        self.name, self.revision = f"{name} ({within})" if within.name else name, self._listed.commit
        # A folder in the Hub's cache would show a user's home, and mean nothing to the other side.
        target = "SUSPECT" if name != str(source.name) else argument(source.name)
        self._arguments = [target, *flags(replace(source, revision=self._listed.commit))]
        self._loaded: Loaded | None = None
        self._failure: EditMarkError | None = None
        self._files: dict[str, str] = {}

    def load(self, tokenizer: Any = None) -> "ModelSuspect":
        """`tokenizer` stands in, if the files hold none."""
        from ..checkpoints.loading import load
        from .model import ModelSuspect

        if self._failure:
            raise self._failure
        if self._loaded is None:
            try:
                loaded = load(replace(self.source, tokenizer=tokenizer), files=self._listed)
                self._model = ModelSuspect(loaded.model, loaded.tokenizer)
            except EditMarkError as error:
                self._failure = error
                raise
            self._loaded, self.revision, self._files = loaded, loaded.revision, _digests(loaded, self.source)
        return self._model

    @property
    def ways(self) -> Sequence[str]:
        ways = self.load().ways
        return [*ways, *(way + _BARE for way in ways if self._loaded and self._loaded.beside)]

    def like(self, way: str) -> Sequence[str]:
        return [other for other in self.ways if other.removesuffix(_BARE) == way.removesuffix(_BARE)]

    @contextmanager
    def _running(self, way: str) -> Iterator["ModelSuspect"]:
        suspect = self.load()
        if way.endswith(_BARE):
            suspect.model.disable_adapters()
        try:
            yield suspect
        finally:
            if way.endswith(_BARE):
                suspect.model.enable_adapters()

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply]:
        with self._running(way) as suspect:
            return suspect.ask_all(questions, way.removesuffix(_BARE))

    def scores(self, questions: Sequence[Question], way: str, instead: Scorer | None = None) -> Scores | None:
        with self._running(way) as suspect:
            return suspect.scores(questions, way.removesuffix(_BARE), instead)

    def own_tokenizer(self) -> Any:
        return self.load().tokenizer

    def writers(self) -> Sequence[str]:
        return self.like(self.load().writers()[0])

    def write(self, prompts: Sequence[str], way: str, limit: int) -> list[Passage]:
        with self._running(way) as suspect:
            return suspect.write(prompts, way.removesuffix(_BARE), limit)

    def identity(self, way: str) -> str:
        return repr((way, sorted(self._files.items())))

    def shelves(self) -> Iterator[Shelf]:
        """An adapter or a pickle can't be read in part, so it is loaded. A loader may also unpack what we can't."""
        groups = in_part(self.source, self._listed)
        if not groups and not self.source.glance:
            yield ModelShelf(self.load().model)
        for names in groups:
            shelf = FileShelf(self._listed, names)
            unpacked = self._loaded and len(groups) == 1 and survey(shelf).packed
            yield ModelShelf(self._model.model) if unpacked else shelf
            self._files |= {} if self._loaded else shelf.digests()

    def account(self, way: str) -> Account:
        settings = self._model.account(way).settings if self._loaded else {}
        return Account(self.name, way, self._arguments, settings, self._files)

    def doubt(self) -> str | None:
        under = self._loaded and self._loaded.under
        if self._listed.stale or (under and under.files.stale):
            return (
                "The Hub can't be reached, and the repo may have changed since its copy in the cache was made. "
                "Try again, or judge that copy by giving its commit as `revision`."
            )
        return self._loaded.doubt() if self._loaded else None
