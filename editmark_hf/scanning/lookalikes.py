"""Finding repos that could be copies of a model whatever their cards say, by their architecture and size."""

import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from huggingface_hub.utils import validate_repo_id

from ..checkpoints.formats.discovery import list_files, read_json
from ..checkpoints.formats.inventory import list_models
from ..checkpoints.formats.reader import FileTensorReader
from ..checkpoints.hub.api import Record, get_record
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.source import Source
from ..errors import EditMarkError
from .listed import ListedRepo, list_repos

_FIELDS = ("config", "safetensors", "gguf")
# A copy's count of parameters over the model's. It may have gained or lost a tied head, a tower or a few blocks.
_SMALLEST = 0.75
_LARGEST = 1.35
_SAME_SIZE = 0.001  # Within this, the size alone makes a repo a candidate, since a config is easily changed.
# The Hub may count a packed word as one parameter. These dtypes hold up to so many.
_MOST_IN_A_WORD = {"I32": 16, "U32": 16, "U8": 2}
_LLAMA_IN_GGUF = ("mistral", "mixtral")


def _family(architecture: str) -> str:
    """Return an architecture's name in a form that transformers and llama.cpp share."""
    name = re.sub(r"_text$|[\W_]", "", architecture.lower())
    return "llama" if name in _LLAMA_IN_GGUF else name


def _field(record: Any, *names: str) -> Any:
    """Return a nested field of JSON, or None if there is none."""
    for name in names:
        record = record.get(name) if isinstance(record, Mapping) else None
    return record


@dataclass(frozen=True)
class _ModelSummary:
    """A model's architecture, which is empty if it isn't known, and its size."""

    architecture: str
    parameters: int
    most_parameters: int  # If any of them are packed words.

    @classmethod
    def of(cls, record: Record) -> "_ModelSummary":
        architecture = _field(record, "config", "model_type") or _field(record, "gguf", "architecture")
        total = _field(record, "safetensors", "total") or _field(record, "gguf", "total")
        total = total if isinstance(total, int) else 0
        counts = {kind: _field(record, "safetensors", "parameters", kind) for kind in _MOST_IN_A_WORD}
        more = sum((_MOST_IN_A_WORD[kind] - 1) * count for kind, count in counts.items() if isinstance(count, int))
        return cls(architecture if isinstance(architecture, str) else "", total, total + more)

    def may_be_copied_in(self, record: Record) -> bool:
        other = self.of(record)
        if abs(other.parameters - self.parameters) <= _SAME_SIZE * self.parameters:
            return True
        fits = other.parameters <= _LARGEST * self.parameters and other.most_parameters >= _SMALLEST * self.parameters
        families = {_family(self.architecture), _family(other.architecture)}
        return fits and (len(families) == 1 or "" in families)


def _summary_from_files(source: Source) -> _ModelSummary:
    files = list_files(source)
    stored = list_models(source, files)[0]
    if not (stored.weights and stored.format):
        raise EditMarkError(f"`like` names {source.name}, which holds no whole model. Give the one that you released.")
    parameters = sum(map(math.prod, FileTensorReader(files, stored.weights, stored.format).shapes.values()))
    config = read_json(files, "config.json") if files.has("config.json") else None
    return _ModelSummary.of({"config": config, "safetensors": {"total": parameters}})


def _summary_of(source: Source) -> _ModelSummary:
    """Return a model's architecture and size: from the Hub's listing, or else from its own files."""
    if source.remote and not source.revision:
        with hub_errors(os.fspath(source.name), "fetch"):
            validate_repo_id(os.fspath(source.name))
            summary = _ModelSummary.of(get_record(source, f"models/{source.name}", expand=_FIELDS))
        if summary.parameters and summary.parameters == summary.most_parameters:
            return summary
    return _summary_from_files(source)


def find_lookalikes(
    model: Source, is_wanted: Callable[[Record], bool], limit: int | None, query: Mapping[str, Any]
) -> Iterator[ListedRepo]:
    """Yield the repos that a query lists with about a model's size and its architecture, but not that model."""
    summary = _summary_of(model)

    def is_candidate(record: Record) -> bool:
        return record["id"] != model.name and is_wanted(record) and summary.may_be_copied_in(record)

    def between(low: float, high: float, tag: str | None = None) -> list[ListedRepo]:
        sizes = f"min:{low * summary.parameters / 1e9:.6f}B,max:{high * summary.parameters / 1e9:.6f}B"
        return list_repos(model, is_candidate, limit, _FIELDS, **query, num_parameters=sizes, filter=tag)

    yield from between(_SMALLEST, _LARGEST)
    yield from between(_SMALLEST / max(_MOST_IN_A_WORD.values()), _SMALLEST, summary.architecture)  # Packed copies.
