"""One of the models in a repo or a folder, as a suspect. It is loaded only if it has to run."""

import copy
import posixpath
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from ..checkpoints.formats.discovery import ADAPTER_WEIGHTS, defining_files
from ..checkpoints.formats.inventory import ONE_MODEL, StoredModel
from ..checkpoints.formats.lora_reader import QUICK_A_BYTES, LoraTensorReader
from ..checkpoints.formats.reader import FileTensorReader, ModelTensorReader, TensorReader
from ..checkpoints.hub.digests import digests_at_hand
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import join_names, model_name
from ..io.files import file_digests
from ..io.records import Passage
from ..scheme.generator import Question
from .base import Reply, Scorer, Scores, Suspect, SuspectInfo

if TYPE_CHECKING:
    from ..checkpoints.loading import LoadedModel
    from .model import ModelSuspect

WITHOUT_ADAPTER = ", without the adapter"
STALE = (
    "The Hub can't be reached, and the repo may have changed since its copy in the cache was made. "
    "Try again, or judge that copy by giving its commit as `revision`."
)


def _digests(loaded: "LoadedModel", source: Source, folder: str = "") -> dict[str, str]:
    """Return the SHA-256 of each file that defines a loaded model, and its base if it is an adapter."""
    own = file_digests(loaded.files.folder, defining_files(loaded.files, loaded.weights, source.trust_remote_code))
    base = _digests(loaded.base_model, source) if loaded.base_model else {}
    return {posixpath.join(folder, name): digest for name, digest in own.items()} | {
        f"{name} of the base model": digest for name, digest in base.items()
    }


def _whole_weights(loaded: "LoadedModel") -> FileTensorReader:
    """Return a reader of a loaded model's files. For an adapter, they are those of its base."""
    whole = loaded.base_model or loaded
    return FileTensorReader(whole.files, [name for name in whole.weights if name not in ADAPTER_WEIGHTS])


def _why_inconclusive(loaded: "LoadedModel") -> str | None:
    """Say why a loaded model may not be the one in the repo, if there is a reason. This reads its files again."""
    if loaded.base_model and loaded.base_model.files.stale:
        return STALE
    with suppress(EditMarkError):  # Loading has judged a file that we can't read by ranges.
        reader = _whole_weights(loaded)
        reader.look_for_zeros()
        if reader.fault:
            return reader.fault
    return loaded.inconclusive_reason()


def _foreign_adapter_error(name: str) -> EditMarkError:
    return EditMarkError(f"{join_names([name])} holds an adapter that can't be loaded here. Merge it, or serve it.")


class RepoModel(Suspect):
    """An adapter that lies beside whole weights counts as two models: with it, and without it."""

    local = True

    def __init__(self, source: Source, files: ModelFiles, stored: StoredModel) -> None:
        self.name = stored.name
        self.stored = stored
        self._digests: dict[str, str] = {}  # Of the files that define it, once it has been loaded.
        self._read_by_ranges: list[str] = []
        self._digests_of = cache(partial(digests_at_hand, files))
        self._file_reader: FileTensorReader | None = None
        self._source = source
        self._files = files
        self._base_only = False
        self._running: tuple[LoadedModel, ModelSuspect] | None = None
        self._failure: EditMarkError | None = None
        self._inconclusive_reason: Callable[[], str | None] = lambda: None

    @property
    def folder(self) -> str:
        """The folder to load it from: its own, or else the nearest above it that has a config."""
        if self.stored.format == "gguf":
            return ""
        folder = self.stored.folder
        while folder and not self.stored.adapter and not self._files.has(f"{folder}/config.json"):
            folder = posixpath.dirname(folder)
        return folder

    def require_loadable(self) -> None:
        """Raise an error if the names of its files or tensors show that it can't be loaded."""
        stored = self.stored
        if stored.problem:
            raise EditMarkError(stored.problem)
        if stored.format == "gguf" and LoraTensorReader(self._file_reader or self.file_reader()).has_factors:
            raise _foreign_adapter_error(self.name)
        suffix = {"safetensors": ".safetensors", "pickle": ".bin"}.get(stored.format or "")
        has_config = self._files.has(posixpath.join(self.folder, "config.json"))
        if suffix and not (has_config and stored.name.endswith(suffix)):
            cause = "is in a file that transformers doesn't load" if has_config else "has no config.json"
            raise EditMarkError(
                f"Cannot load {model_name(self._source.name)}: the model in {join_names([stored.name])} {cause}. "
                'Serve it, or give "seal" as `evidence` to look for its seal alone.'
            )

    def _names_to_load(self) -> list[str]:
        """Return its weight files, relative to `folder`, with any adapter last."""
        self.require_loadable()
        names = [*(() if self._needs_base else self.stored.weights), *filter(None, [self.stored.adapter])]
        return [name.removeprefix(f"{self.folder}/") for name in names]

    @property
    def _needs_base(self) -> bool:
        """Whether it is an adapter with no whole weights beside it that may be loaded."""
        refused = self.stored.format == "pickle" and not self._source.allow_pickle
        return bool(self.stored.adapter) and (refused or not self.stored.weights)

    def _load(self, tokenizer: Any = None) -> "tuple[LoadedModel, ModelSuspect]":
        from ..checkpoints.loading import load
        from .model import ModelSuspect

        if self._failure:
            raise self._failure
        if self._running is None:
            try:
                source = replace(self._source, tokenizer=tokenizer)
                loaded = load(source, files=self._files.within(self.folder), weights=self._names_to_load())
                self._running = loaded, ModelSuspect(loaded.model, loaded.tokenizer)
            except EditMarkError as error:
                self._failure = error
                raise
            self._inconclusive_reason = cache(partial(_why_inconclusive, loaded))
            self.revision = loaded.revision
            self._digests = self._digests or _digests(loaded, self._source, self.folder)
        return self._running

    def load(self, tokenizer: Any = None) -> "ModelSuspect":
        """Load the model once, and return it as a suspect. `tokenizer` is used if its files hold none."""
        return self._load(tokenizer)[1]

    @property
    def is_loaded(self) -> bool:
        return self._running is not None

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 of each file that was loaded, or else of each read by ranges, if that takes no download."""
        return self._digests or self._digests_of(tuple(dict.fromkeys(self._read_by_ranges)))

    def unload(self) -> None:
        """Free its memory for another model."""
        reason = self._inconclusive_reason()
        self._inconclusive_reason = lambda: reason  # Unlike the cached function, this doesn't keep the model alive.
        self._running = None

    @property
    def possible_modes(self) -> list[str]:
        """Every mode that it may turn out to have once it is loaded."""
        return self._with_and_without_adapter(["chat", "raw"])

    def _with_and_without_adapter(self, modes: Sequence[str]) -> list[str]:
        both = self.stored.adapter and self.stored.weights and not self._base_only
        return [*modes, *(mode + WITHOUT_ADAPTER for mode in modes if both)]

    @property
    def modes(self) -> Sequence[str]:
        loaded, suspect = self._load()
        return self._with_and_without_adapter(suspect.modes) if loaded.has_whole_weights else suspect.modes

    def related_modes(self, mode: str) -> Sequence[str]:
        prompting = mode.removesuffix(WITHOUT_ADAPTER)
        return [other for other in self.modes if other.removesuffix(WITHOUT_ADAPTER) == prompting]

    @contextmanager
    def _in_mode(self, mode: str) -> Iterator["ModelSuspect"]:
        """Yield the loaded model, with its adapter switched off if the mode says so."""
        loaded, suspect = self._load()
        has_adapter = loaded.has_whole_weights or loaded.base_model
        switched_off = has_adapter and (self._base_only or mode.endswith(WITHOUT_ADAPTER))
        with loaded.model.disable_adapter() if switched_off else nullcontext():
            yield suspect

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        with self._in_mode(mode) as suspect:
            return suspect.ask_all(questions, mode.removesuffix(WITHOUT_ADAPTER))

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        with self._in_mode(mode) as suspect:
            return suspect.scores(questions, mode.removesuffix(WITHOUT_ADAPTER), instead)

    def writing_modes(self) -> Sequence[str]:
        return self.related_modes(self.load().writing_modes()[0])

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage]:
        with self._in_mode(mode) as suspect:
            return suspect.write(prompts, mode.removesuffix(WITHOUT_ADAPTER), limit)

    def file_reader(self) -> FileTensorReader:
        """Return a reader of its whole weights, by ranges."""
        if self.stored.format is None:
            raise EditMarkError(self.stored.problem or "It is an adapter.")
        reader = FileTensorReader(self._files, self.stored.weights, self.stored.format)
        if self.stored.format == "pickle" and not reader.shapes:
            raise EditMarkError(f"{join_names([self.name])} is a pickle with no tensors that can be read. {ONE_MODEL}")
        return reader

    def reader_count(self) -> int:
        """Count its whole weights and, if it has an adapter, that alone and that on its base. A scan loads no base."""
        adapter_readers = (1 if self._source.quick else 2) if self.stored.adapter else 0
        return max(1, adapter_readers + bool(self.stored.weights))

    def _as_lora(self, reader: TensorReader) -> LoraTensorReader:
        return LoraTensorReader(reader, a_bytes=QUICK_A_BYTES) if self._source.quick else LoraTensorReader(reader)

    def _adapter_readers(self, name: str) -> Iterator[TensorReader]:
        """Yield a reader of its adapter's own tensors, if that is a LoRA. A scan, which can't load it, needs that."""
        reader = self._as_lora(FileTensorReader(self._files, [name]))
        self._read_by_ranges.append(name)
        if reader.has_factors:
            yield reader
        if self._source.quick and (reader.unpaired or not reader.has_factors):
            raise EditMarkError(f"{join_names([name])} is an adapter, and no plain LoRA. Verify it, which loads it.")

    def _whole_readers(self) -> Iterator[TensorReader]:
        """Yield a reader of its weight files. They may turn out to be a LoRA in another library's format."""
        self._file_reader = reader = self.file_reader()
        self._read_by_ranges += self.stored.weights
        if (as_lora := self._as_lora(reader)).has_factors and not reader.weight_map().layouts:
            yield as_lora
            if as_lora.unpaired or not self._source.quick:
                raise _foreign_adapter_error(self.name)
        elif self._running and not self.stored.adapter and reader.weight_map().packed:  # Loading has unpacked them.
            yield ModelTensorReader(self.load().model)
        else:
            yield reader

    def tensor_readers(self, load: Callable[[], "ModelSuspect"] | None = None) -> Iterator[TensorReader]:
        """Yield readers of its files, and last one of the loaded model if it has an adapter. Raise if any is unread.

        Nothing is loaded, by `load`, until the reader before that has been used.
        """
        if self.stored.weights:
            yield from self._whole_readers()
        if self.stored.problem:
            raise EditMarkError(self.stored.problem)
        if self._base_only and not self.stored.weights:
            yield _whole_weights(self._load()[0])
        elif self.stored.adapter and not self._base_only:
            yield from self._adapter_readers(self.stored.adapter)
            if not self._source.quick:
                yield ModelTensorReader((load or self.load)().model)

    def base_under(self, model: str | None) -> "RepoModel | None":
        if not self.stored.adapter:
            return None
        base = copy.copy(self)
        base._base_only = True  # noqa: SLF001
        return base

    def has_chosen_base(self) -> bool:
        return bool(self._source.base) and self._needs_base

    def describe(self, mode: str) -> SuspectInfo:
        return self._running[1].describe(mode) if self._running else SuspectInfo(self.name, mode)

    def inconclusive_reason(self) -> str | None:
        return self._inconclusive_reason()
