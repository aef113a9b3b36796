"""A repo, a folder or a GGUF file as a suspect: every model that it holds, with one in memory at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from ..checkpoints import duplicates
from ..checkpoints.formats.discovery import INDEX, list_files
from ..checkpoints.formats.inventory import MAX_MODELS, ONE_MODEL, StoredModel, list_models
from ..checkpoints.formats.packed.finding import CONFIG_FILES
from ..checkpoints.formats.reader import TensorReader
from ..checkpoints.source import Source
from ..errors import EditMarkError, warn
from ..io.display import join_names, model_name, one_line
from ..io.records import Passage
from ..scheme.generator import Question
from .base import Reply, Scorer, Scores, Suspect, SuspectInfo, option_flags, path_argument
from .repo_model import STALE, WITHOUT_ADAPTER, RepoModel

if TYPE_CHECKING:
    from .model import ModelSuspect

MAX_ASKED = 8  # Each is downloaded and loaded.


def _why_unasked(model: RepoModel, error: EditMarkError) -> str:
    return f"Its {one_line(model.name)} wasn't asked. {_with_remedy(error)}"


class RepoSuspect(Suspect):
    """If several models are asked, each mode names its model's first file."""

    evidence_kinds = ("replies", "likelihoods", "weights")
    local = True
    batch_size = 64

    def __init__(self, source: Source) -> None:
        self.source = source
        self._listed = list_files(source)
        name = model_name(source.name)
        within = PurePosixPath(source.subfolder or "", source.gguf_file or source.weights_file or "")
        self.name = f"{name} ({within})" if within.name else name
        self.revision = self._listed.commit
        # A folder in the Hub's cache would show a user's home, and mean nothing to the other side.
        target = "SUSPECT" if name != str(source.name) else path_argument(source.name)
        self._arguments = [target, *option_flags(replace(source, revision=self._listed.commit))]
        self._tokenizer: Any = None  # For a model whose files hold none.
        self._unasked: list[str] = []  # Why each model that should have been asked wasn't.

    @cached_property
    def _stored(self) -> list[StoredModel]:
        return list_models(self.source, self._listed)

    def content(self) -> tuple[object, list[str]] | None:
        """Return all that reading its weights depends on, whatever the files' names, and the digests of those files.

        It is None unless the Hub gave a digest for each.
        """
        digests = self._listed.digests
        files = [[*one.weights, *filter(None, [one.adapter])] for one in self._stored]
        names = [name for own in files for name in own]
        names += [name for name in self._listed.everything() if name.endswith(INDEX)]
        configs = [name for name in self._listed.everything() if PurePosixPath(name).name in CONFIG_FILES]
        if not digests.keys() >= {*names, *configs}:
            return None
        models = [
            (one.format, one.folder, bool(one.adapter), bool(one.problem), [digests[name] for name in own])
            for one, own in zip(self._stored, files, strict=True)
            if not (one.requantised and self.source.quick)
        ]
        return (models, [(name, digests[name]) for name in configs]), sorted({digests[name] for name in names})

    @cached_property
    def _models(self) -> list[RepoModel]:
        stored = self._stored
        if not self._listed.whole and not (self.source.gguf_file or self.source.weights_file):
            warn(
                f"The files of {self.name} can't be listed, so a model under an unusual name or folder would be missed."
            )
        if self.source.quick:
            stored = [one for one in stored if not one.requantised]
        return [RepoModel(self.source, self._listed, one) for one in stored]

    def _only(self, model: RepoModel) -> RepoModel:
        """Unload every other model, and return this one."""
        for other in self._models:
            if other is not model and other.is_loaded:
                other.unload()
        return model

    def _loaded(self, model: RepoModel, tokenizer: Any = None) -> "ModelSuspect":
        suspect = self._only(model).load(tokenizer or self._tokenizer)
        self._tokenizer = self._tokenizer or suspect.tokenizer
        if model is self._models[0]:
            self.revision = model.revision
        return suspect

    def load(self, tokenizer: Any = None) -> "ModelSuspect":
        """Load the first model once, and return it as a suspect. `tokenizer` is used if the files hold none."""
        self._require_one_gguf(self._models[0])
        return self._loaded(self._models[0], tokenizer)

    def prepare(self) -> None:
        """Load its model now, if it has only one, so that any fault shows at once."""
        if len(self._models) == 1:
            self.load()

    def _require_one_gguf(self, model: RepoModel) -> None:
        """Refuse to download one of several GGUFs, unless it is the only one outside the subfolders."""
        ggufs = [one.name for one in self._models if one.stored.format == "gguf"]
        if model.name in ggufs and len(ggufs) > 1 and [name for name in ggufs if "/" not in name] != [model.name]:
            raise EditMarkError(
                f"{self.name} has several GGUF files. Choose one with `gguf_file`: {join_names(sorted(ggufs), 8)}."
            )

    def _needs_asking(self, model: RepoModel, asked: Sequence[RepoModel]) -> bool:
        """Say whether a model may write text, and is no copy of the first that is asked."""
        self._require_one_gguf(model)
        if model.stored.adapter:
            return True
        reader = model.file_reader()
        config = f"{model.stored.folder}/config.json"
        if self._listed.has(config) and duplicates.cannot_generate_text(self._listed, config):
            return False
        if not duplicates.may_write_text(reader):
            return False
        return not (asked and asked[0].stored.weights and duplicates.is_same_model(reader, asked[0].file_reader()))

    def _models_to_ask(self) -> list[RepoModel]:
        """Choose the models to ask, and load the first. Record why any other can't be asked."""
        asked: list[RepoModel] = []
        failures = []
        for model in self._models[:MAX_MODELS]:
            try:
                if self._needs_asking(model, asked):
                    if len(asked) == MAX_ASKED:
                        raise EditMarkError(f"Only {MAX_ASKED} models are asked.")
                    model.require_loadable()
                    if not asked:
                        self._loaded(model)
                    asked.append(model)
            except EditMarkError as error:
                failures.append((model, error))
        if not asked:
            raise failures[0][1] if failures else EditMarkError(f"{self.name} holds no language model. Check the name.")
        self._unasked = [_why_unasked(model, error) for model, error in failures]
        if len(self._models) > MAX_MODELS:
            self._unasked.append(str(self._too_many()))
        if len(asked) > 1:
            warn(f"{self.name} holds {len(asked)} models, and each is loaded in turn. {ONE_MODEL}")
        return asked

    def _too_many(self) -> EditMarkError:
        return EditMarkError(f"It holds {len(self._models):,} models, and only {MAX_MODELS} are read. {ONE_MODEL}")

    @cached_property
    def _plan(self) -> dict[str, tuple[RepoModel, str]]:
        """Each mode's model, and that model's own name for the mode."""
        self.prepare()
        first, *others = self._models if len(self._models) == 1 else self._models_to_ask()
        if not others and first is self._models[0]:
            return {mode: (first, mode) for mode in first.modes}
        pairs = [(first, mode) for mode in first.modes] + [(one, mode) for one in others for mode in one.possible_modes]
        return {f"{mode}, in {model.name}": (model, mode) for model, mode in pairs}

    @property
    def modes(self) -> Sequence[str]:
        return list(self._plan)

    def related_modes(self, mode: str) -> Sequence[str]:
        prompting = self._plan[mode][1].removesuffix(WITHOUT_ADAPTER)
        return [other for other, (_, own) in self._plan.items() if own.removesuffix(WITHOUT_ADAPTER) == prompting]

    def _ready(self, model: RepoModel) -> bool:
        """Load a model of the plan. If that fails, record why, so that the others are still asked."""
        try:
            self._loaded(model)
        except EditMarkError as error:
            self._unasked.append(_why_unasked(model, error))
            return False
        return True

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply] | None:
        model, own = self._plan[mode]
        return model.ask_all(questions, own) if self._ready(model) and own in model.modes else None

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        model, own = self._plan[mode]
        return model.scores(questions, own, instead) if self._ready(model) and own in model.modes else None

    def local_tokenizer(self) -> Any:
        return self._loaded(next(iter(self._plan.values()))[0]).tokenizer

    def writing_modes(self) -> Sequence[str]:
        return [
            mode for mode, (model, own) in self._plan.items() if self._ready(model) and own in model.writing_modes()
        ]

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage]:
        model, own = self._plan[mode]
        self._loaded(model)
        return model.write(prompts, own, limit)

    def identity(self, mode: str) -> str:
        return repr((mode, sorted(self._plan[mode][0].digests.items())))

    def reader_count(self) -> int:
        return sum(model.reader_count() for model in self._models[:MAX_MODELS])

    def tensor_readers(self) -> Iterator[TensorReader | EditMarkError]:
        for model in self._models[:MAX_MODELS]:
            try:
                for reader in model.tensor_readers(partial(self._loaded, model)):
                    reader.model = model.name
                    yield reader
            except EditMarkError as error:
                yield error
        if len(self._models) > MAX_MODELS:
            yield self._too_many()

    def base_under(self, model: str | None) -> Suspect | None:
        named = [one for one in self._models if one.name == model or (model is None and one.has_chosen_base())]
        if model and not named:
            named = [self._plan[model][0]]
        return self._only(named[0]).base_under(None) if named and named[0].stored.adapter else None

    def has_chosen_base(self) -> bool:
        return any(model.has_chosen_base() for model in self._models)

    def describe(self, mode: str) -> SuspectInfo:
        loaded = (model.describe(mode).settings for model in self._models if model.is_loaded)
        files = {name: digest for model in self._models for name, digest in model.digests.items()}
        return SuspectInfo(self.name, mode, self._arguments, next(loaded, {}), files)

    @property
    def is_stale(self) -> bool:
        """Whether it was listed from the cache, since the Hub can't be reached."""
        return self._listed.stale

    def inconclusive_reason(self) -> str | None:
        if self.is_stale:
            return STALE
        reasons = (model.inconclusive_reason() for model in self._models)
        return next(filter(None, reasons), None) or next(iter(self._unasked), None)


def _with_remedy(error: EditMarkError) -> str:
    return str(error) if "_file`" in str(error) else f"{error} {ONE_MODEL}"
