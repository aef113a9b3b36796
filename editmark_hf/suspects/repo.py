"""Asking a model that was loaded from its files, and saying which files those were."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePosixPath

from ..checkpoints.finding import shaping
from ..checkpoints.loading import Loaded, load
from ..checkpoints.source import Source
from ..display.text import model_name
from ..files import digests
from ..scheme.generator import Question
from .account import Account, argument, flags
from .interface import Reply, Suspect
from .model import ModelSuspect

_BARE = ", without the adapter"


def _digests(loaded: Loaded, source: Source) -> dict[str, str]:
    own = digests(loaded.files.folder, shaping(loaded.files, loaded.weights, source.trust_remote_code))
    under = _digests(loaded.under, source) if loaded.under else {}
    return own | {f"{name} of the base model": digest for name, digest in under.items()}


class RepoSuspect(Suspect):
    """A repo, a folder or a GGUF file."""

    def __init__(self, source: Source) -> None:
        self._loaded = loaded = load(source)
        name, within = model_name(source.name), PurePosixPath(source.subfolder or "", source.gguf_file or "")
        self.name, self.revision = f"{name} ({within})" if within.name else name, loaded.revision
        self._model, self._files = ModelSuspect(loaded.model, loaded.tokenizer), _digests(loaded, source)
        # A folder in the Hub's cache would show a user's home, and mean nothing to the other side.
        target = "SUSPECT" if name != str(source.name) else argument(source.name)
        self._arguments = [target, *flags(replace(source, revision=loaded.files.commit))]

    @property
    def ways(self) -> Sequence[str]:
        return [*self._model.ways, *(way + _BARE for way in self._model.ways if self._loaded.beside)]

    def like(self, way: str) -> Sequence[str]:
        return [other for other in self.ways if other.removesuffix(_BARE) == way.removesuffix(_BARE)]

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply]:
        if not way.endswith(_BARE):
            return self._model.ask_all(questions, way)
        self._loaded.model.disable_adapters()
        try:
            return self._model.ask_all(questions, way.removesuffix(_BARE))
        finally:
            self._loaded.model.enable_adapters()

    def account(self, way: str) -> Account:
        return Account(self.name, way, self._arguments, self._model.account(way).settings, self._files)

    def doubt(self) -> str | None:
        if any(part and part.files.stale for part in (self._loaded, self._loaded.under)):
            return (
                "The Hub can't be reached, and the repo may have changed since its copy in the cache was made. "
                "Try again, or judge that copy by giving its commit as `revision`."
            )
        return self._loaded.doubt()
