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
from ..modeling.edit_target import EditTarget, local_layer_name
from ..scheme import store
from ..scheme.key import WatermarkKey, secret_of
from ..seal.embed import Seal


def _matrix_digest(model: Any, layer: str) -> str:
    # Rounded, so that a float32 model is still recognised after it is saved in bfloat16.
    return cache.tensor_digest(weights.read(model, f"{layer}.weight").to(torch.bfloat16))


def record_mark(
    target: EditTarget, key: WatermarkKey, original: Tensor, seal: Seal | None, kl: float, first_token_kl: float | None
) -> None:
    """Note a new mark in the key store, and cache what it replaced, so that the audit can take it off again."""
    digest = _matrix_digest(target.model, target.name)
    cache.put(f"unmarked-{digest[:32]}", {"weight": original} | (seal.stored() if seal else {}))
    with suppress(EditMarkError):
        store.save_note(store.MarkNote(key.fingerprint, target.saved_name, digest, kl, timestamp(), first_token_kl))


def known_marks(model: Any, key: WatermarkKey | None = None) -> list[store.MarkNote]:
    """Return the notes whose marked matrix this model holds."""
    digest = memoised(lambda layer: (name := local_layer_name(model, layer)) and _matrix_digest(model, name))
    return [mark for mark in store.load_notes(key) if digest(mark.layer) == mark.digest]


def own_mark(model: Any, key: WatermarkKey) -> store.MarkNote | None:
    """Return this key's newest note on these weights, if any."""
    return next(iter(known_marks(model, key)), None)


def unmarked_weights(model: Any, key: WatermarkKey) -> tuple[Tensor, Seal | None] | None:
    """Return the marked matrix as it was before marking, and any seal, if the cache still has them."""
    mark = own_mark(model, key)
    if not (stored := cache.get(f"unmarked-{mark.digest[:32]}") if mark else None):
        return None
    return stored.pop("weight"), Seal.restored(model, secret_of(key).pattern, stored) if stored else None
