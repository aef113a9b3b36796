"""The model that a suspect is compared with: the owner's unmarked one, or any close relative."""

import os
from contextlib import suppress
from functools import cached_property
from typing import Any

from torch import nn
from transformers import AutoTokenizer

from ..checkpoints.formats.reader import ModelTensorReader, TensorReader
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import model_name
from ..modeling.preparation import require_causal, text_model
from . import logprobs
from .base import RenderedQuestion, Scores, Suspect, path_argument
from .model import ModelSuspect
from .repo import RepoSuspect


class Original:
    """What it says is remembered, so it may serve for many suspects."""

    def __init__(self, given: Any, suspect: Suspect | None = None) -> None:
        self._scores: dict[tuple[RenderedQuestion, ...], Scores | None] = {}
        self._repo, self._model, self._tokenizer = None, None, None
        if isinstance(given, tuple) and len(given) == 2:
            given, self._tokenizer = given
        if isinstance(given, (str, os.PathLike)):
            like = suspect.source if isinstance(suspect, RepoSuspect) else Source(given)
            code, token = like.trust_remote_code, like.token
            source = Source(given, token=token, trust_remote_code=code, allow_pickle=True, device=like.device)
            self._repo = RepoSuspect(source)
            self.name = self._repo.name + f" at {self._repo.revision}" * bool(self._repo.revision)
            self.argument = path_argument(given) if self._repo.name == str(given) else "ORIGINAL"
        elif isinstance(given, nn.Module):
            model = text_model(given)
            self._model = model.get_base_model() if hasattr(model, "get_base_model") else model
            require_causal(self._model)
            self.name, self.argument = model_name(self._model.name_or_path) or "a loaded model", "ORIGINAL"
        else:
            raise EditMarkError(f"`original` is a {type(given).__name__}. Give a repo, a folder or a loaded model.")

    def scores(self, tokenizer: Any, rendered: tuple[RenderedQuestion, ...]) -> Scores | None:
        """One without a tokenizer gets the suspect's. If that doesn't fit, it is no relative."""
        if rendered not in self._scores:
            own = self._repo.load(tokenizer) if self._repo else None
            try:
                self._scores[rendered] = logprobs.candidate_logprobs(
                    *((own.model, own.tokenizer) if own else (self._model, self._tokenizer or tokenizer)), rendered
                )
            except logprobs.IncompatibleModelError:
                self._scores[rendered] = None
        return self._scores[rendered]

    def as_model(self, tokenizer: Any) -> ModelSuspect:
        """Ready to read any text. Without a tokenizer of its own, it gets the suspect's."""
        if self._repo:
            return self._repo.load(tokenizer)
        assert self._model is not None
        if (tokenizer := self._tokenizer or tokenizer) is None:
            with suppress(OSError, ValueError):
                tokenizer = AutoTokenizer.from_pretrained(self._model.name_or_path, trust_remote_code=False)
        if tokenizer is None or len(tokenizer) <= len(tokenizer.all_special_ids):
            raise EditMarkError("The tokenizer of `original` can't be found. Give `original=(model, tokenizer)`.")
        return ModelSuspect(self._model, tokenizer)

    @cached_property
    def reader(self) -> TensorReader:
        return next(self._repo.tensor_readers()) if self._repo else ModelTensorReader(self._model)
