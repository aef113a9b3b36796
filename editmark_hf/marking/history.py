"""Recognising weights that this machine has marked before."""

from contextlib import suppress
from functools import cache as memoised
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..io import cache
from ..io.files import timestamp
from ..modeling import weights
from ..modeling.edit_target import Site, own_name
from ..models.seal import Seal
from ..scheme.key import WatermarkKey, secret_of
from . import notes


def _digest(model: Any, layer: str) -> str:
    # Rounded, so that a float32 model is still recognised after it is saved in bfloat16.
    return weights.tensor_digest(weights.read(model, f"{layer}.weight").to(torch.bfloat16))


def note(
    site: Site, key: WatermarkKey, original: Tensor, seal: Seal | None, kl: float, first_token_kl: float | None
) -> None:
    digest = _digest(site.model, site.name)
    cache.put(f"unmarked-{digest[:32]}", {"weight": original} | (seal.stored() if seal else {}))  # For the audit.
    with suppress(EditMarkError):
        notes.remember(notes.Mark(key.fingerprint, site.saved_name, digest, kl, timestamp(), first_token_kl))


def known_marks(model: Any, key: WatermarkKey | None = None) -> list[notes.Mark]:
    """The notes whose matrix this model holds."""
    digest = memoised(lambda layer: (name := own_name(model, layer)) and _digest(model, name))
    return [mark for mark in notes.recall(key) if digest(mark.layer) == mark.digest]


def own_mark(model: Any, key: WatermarkKey) -> notes.Mark | None:
    return next(iter(known_marks(model, key)), None)


def as_it_was(model: Any, key: WatermarkKey) -> tuple[Tensor, Seal | None] | None:
    """The marked layer's matrix before marking, and the seal if there is one."""
    mark = own_mark(model, key)
    if not (stored := cache.get(f"unmarked-{mark.digest[:32]}") if mark else None):
        return None
    return stored.pop("weight"), Seal.restored(model, secret_of(key).pattern, stored) if stored else None
