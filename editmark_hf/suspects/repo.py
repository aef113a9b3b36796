"""A repo, a folder or a GGUF file as a suspect. It is loaded only if it has to run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from ..checkpoints.formats.discovery import defining_files, list_files, range_readable_models
from ..checkpoints.formats.reader import FileTensorReader, ModelTensorReader, TensorReader
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import model_name
from ..io.files import file_digests
from ..io.records import Passage
from ..scheme.generator import Question
from .base import Reply, Scorer, Scores, Suspect, SuspectInfo, option_flags, path_argument

if TYPE_CHECKING:
    from ..checkpoints.loading import LoadedModel
    from .model import ModelSuspect

_WITHOUT_ADAPTER = ", without the adapter"


def _digests(loaded: "LoadedModel", source: Source) -> dict[str, str]:
    """Return the SHA-256 of each file that defines a loaded model, and its base if it is an adapter."""
    own = file_digests(loaded.files.folder, defining_files(loaded.files, loaded.weights, source.trust_remote_code))
    base = _digests(loaded.base_model, source) if loaded.base_model else {}
    return own | {f"{name} of the base model": digest for name, digest in base.items()}


class RepoSuspect(Suspect):
    """An adapter that lies beside whole weights counts as two models: with it, and without it."""

    evidence_kinds = ("replies", "likelihoods", "weights")
    local = True
    batch_size = 64

    def __init__(self, source: Source) -> None:
        self.source = source
        self._listed = list_files(source)
        name = model_name(source.name)
        within = PurePosixPath(source.subfolder or "", source.gguf_file or "")
        self.name = f"{name} ({within})" if within.name else name
        self.revision = self._listed.commit
        # A folder in the Hub's cache would show a user's home, and mean nothing to the other side.
        target = "SUSPECT" if name != str(source.name) else path_argument(source.name)
        self._arguments = [target, *option_flags(replace(source, revision=self._listed.commit))]
        self._loaded: LoadedModel | None = None
        self._failure: EditMarkError | None = None
        self._files: dict[str, str] = {}

    def load(self, tokenizer: Any = None) -> "ModelSuspect":
        """Load the model once, and return it as a suspect. `tokenizer` is used if the files hold none."""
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
            self._loaded = loaded
            self.revision = loaded.revision
            self._files = _digests(loaded, self.source)
        return self._model

    @property
    def modes(self) -> Sequence[str]:
        modes = self.load().modes
        return [*modes, *(mode + _WITHOUT_ADAPTER for mode in modes if self._loaded and self._loaded.has_whole_weights)]

    def related_modes(self, mode: str) -> Sequence[str]:
        prompting = mode.removesuffix(_WITHOUT_ADAPTER)
        return [other for other in self.modes if other.removesuffix(_WITHOUT_ADAPTER) == prompting]

    @contextmanager
    def _running(self, mode: str) -> Iterator["ModelSuspect"]:
        """Yield the loaded model, with its adapter switched off if the mode says so."""
        suspect = self.load()
        if mode.endswith(_WITHOUT_ADAPTER):
            suspect.model.disable_adapters()
        try:
            yield suspect
        finally:
            if mode.endswith(_WITHOUT_ADAPTER):
                suspect.model.enable_adapters()

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        with self._running(mode) as suspect:
            return suspect.ask_all(questions, mode.removesuffix(_WITHOUT_ADAPTER))

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        with self._running(mode) as suspect:
            return suspect.scores(questions, mode.removesuffix(_WITHOUT_ADAPTER), instead)

    def local_tokenizer(self) -> Any:
        return self.load().tokenizer

    def writing_modes(self) -> Sequence[str]:
        return self.related_modes(self.load().writing_modes()[0])

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage]:
        with self._running(mode) as suspect:
            return suspect.write(prompts, mode.removesuffix(_WITHOUT_ADAPTER), limit)

    def identity(self, mode: str) -> str:
        return repr((mode, sorted(self._files.items())))

    def tensor_readers(self) -> Iterator[TensorReader]:
        """Yield readers of the files. An adapter or a pickle can't be read in part, so it is loaded."""
        groups = range_readable_models(self.source, self._listed)
        if not groups and not self.source.quick:
            yield ModelTensorReader(self.load().model)
        for names in groups:
            reader = FileTensorReader(self._listed, names)
            unpacked = self._loaded and len(groups) == 1 and reader.weight_map().packed  # Loading has unpacked it.
            yield ModelTensorReader(self._model.model) if unpacked else reader
            if not self._loaded:
                self._files |= reader.digests()

    def describe(self, mode: str) -> SuspectInfo:
        settings = self._model.describe(mode).settings if self._loaded else {}
        return SuspectInfo(self.name, mode, self._arguments, settings, self._files)

    def inconclusive_reason(self) -> str | None:
        base = self._loaded and self._loaded.base_model
        if self._listed.stale or (base and base.files.stale):
            return (
                "The Hub can't be reached, and the repo may have changed since its copy in the cache was made. "
                "Try again, or judge that copy by giving its commit as `revision`."
            )
        return self._loaded.inconclusive_reason() if self._loaded else None
