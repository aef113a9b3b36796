"""Recognising weights that this machine has marked before."""

from contextlib import suppress
from functools import cache as memoised
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..files import timestamp
from ..models import cache, weights
from ..models.site import Site, own_name
from ..scheme.key import WatermarkKey
from . import notes


def _digest(model: Any, layer: str) -> str:
    # Rounded, so that a float32 model is still recognised after it is saved in bfloat16.
    return weights.tensor_digest(weights.read(model, f"{layer}.weight").to(torch.bfloat16))


def note(site: Site, key: WatermarkKey, original: Tensor, kl: float, first_token_kl: float | None) -> None:
    digest = _digest(site.model, site.name)
    cache.put(f"unmarked-{digest[:32]}", {"weight": original})  # For the audit's merge.
    with suppress(EditMarkError):
        notes.remember(notes.Mark(key.fingerprint, site.saved_name, digest, kl, timestamp(), first_token_kl))


def known_marks(model: Any, key: WatermarkKey | None = None) -> list[notes.Mark]:
    """The notes whose matrix this model holds."""
    digest = memoised(lambda layer: (name := own_name(model, layer)) and _digest(model, name))
    return [mark for mark in notes.recall(key) if digest(mark.layer) == mark.digest]


def own_mark(model: Any, key: WatermarkKey) -> notes.Mark | None:
    return next(iter(known_marks(model, key)), None)


def marked_layer(model: Any, key: WatermarkKey) -> str | None:
    """The layer that `key` marked in this model or, failing that, last in any model with such a layer."""
    layers = (own_name(model, mark.layer) for mark in [*known_marks(model, key), *notes.recall(key)])
    return next(filter(None, layers), None)


def unmarked_weight(model: Any, key: WatermarkKey) -> Tensor | None:
    mark = own_mark(model, key)
    stored = cache.get(f"unmarked-{mark.digest[:32]}") if mark else None
    return stored["weight"] if stored else None
