"""The model that a suspect is compared with: the owner's unmarked one, or any close relative."""

import os
from contextlib import suppress
from typing import Any

from torch import nn
from transformers import AutoTokenizer

from ..checkpoints.formats.reader import ModelTensorReader, TensorReader
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import model_name
from ..modeling.preparation import require_causal, text_model
from . import logprobs
from .base import RenderedQuestion, Scores, path_argument
from .model import ModelSuspect
from .repo import RepoSuspect


class Original:
    """The `original` that a user gave. Its logprobs are remembered, so it may serve for many suspects."""

    def __init__(self, given: Any, suspect_source: Source | None = None) -> None:
        """It is opened with the token, the device and the trust in remote code that the suspect is."""
        self.revision: str | None = None
        self._scores: dict[tuple[RenderedQuestion, ...], Scores | None] = {}
        self._reader: TensorReader | None = None
        self._repo = None
        self._model = None
        self._tokenizer = None
        if isinstance(given, tuple) and len(given) == 2:
            given, self._tokenizer = given
        if isinstance(given, (str, os.PathLike)):
            like = suspect_source or Source(given)
            code = like.trust_remote_code
            token = like.token
            source = Source(given, token=token, trust_remote_code=code, allow_pickle=True, device=like.device)
            self._repo = RepoSuspect(source)
            self.revision = self._repo.revision
            self.name = f"{self._repo.name} at {self._repo.revision}" if self._repo.revision else self._repo.name
            self.argument = path_argument(given) if self._repo.name == str(given) else "ORIGINAL"
        elif isinstance(given, nn.Module):
            self._model = text_model(given)
            require_causal(self._model)
            self.name = model_name(self._model.name_or_path) or "a loaded model"
            self.argument = "ORIGINAL"
        else:
            raise EditMarkError(f"`original` is a {type(given).__name__}. Give a repo, a folder or a loaded model.")

    def scores(self, tokenizer: Any, rendered: tuple[RenderedQuestion, ...]) -> Scores | None:
        """Return its logprobs for the suspect's questions, or None if it can't read them and so is no relative.

        Without a tokenizer of its own, it uses the suspect's.
        """
        if rendered not in self._scores:
            loaded = self._repo.load(tokenizer) if self._repo else None
            model, own = (loaded.model, loaded.tokenizer) if loaded else (self._model, self._tokenizer or tokenizer)
            try:
                self._scores[rendered] = logprobs.candidate_logprobs(model, own, rendered)
            except logprobs.IncompatibleModelError:
                self._scores[rendered] = None
        return self._scores[rendered]

    def as_model(self, tokenizer: Any) -> ModelSuspect:
        """Return it loaded, with a tokenizer: its own, or else the suspect's."""
        if self._repo:
            return self._repo.load(tokenizer)
        assert self._model is not None
        if (tokenizer := self._tokenizer or tokenizer) is None:
            with suppress(OSError, ValueError):
                tokenizer = AutoTokenizer.from_pretrained(self._model.name_or_path, trust_remote_code=False)
        if tokenizer is None or len(tokenizer) <= len(tokenizer.all_special_ids):
            raise EditMarkError("The tokenizer of `original` can't be found. Give `original=(model, tokenizer)`.")
        return ModelSuspect(self._model, tokenizer)

    def tensor_reader(self) -> TensorReader:
        if self._reader is None:
            readers = self._repo.tensor_readers() if self._repo else [ModelTensorReader(self._model)]
            first = next(one for one in readers if isinstance(one, EditMarkError) or not one.is_adapter)
            if isinstance(first, EditMarkError):
                raise first
            self._reader = first
        return self._reader
