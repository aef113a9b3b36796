"""Recognising weights that this machine has marked before."""

from contextlib import suppress
from functools import cache as memoised
from typing import Any

import torch
from torch import Tensor

from ..engine.batches import Example
from ..engine.frozen import frozen_eval
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..io import cache
from ..io.files import timestamp
from ..modeling import prompts, weights
from ..modeling.edit_target import EditTarget, default_targets, local_layer_name
from ..scheme import store
from ..scheme.key import WatermarkKey, secret_of
from ..seal.embed import Seal
from . import edit_examples


def _digest(model: Any, layer: str) -> str:
    # Rounded, so that a float32 model is still recognised after it is saved in bfloat16.
    return cache.tensor_digest(weights.read(model, f"{layer}.weight").to(torch.bfloat16))


def record_mark(
    target: EditTarget, key: WatermarkKey, original: Tensor, seal: Seal | None, kl: float, first_token_kl: float | None
) -> None:
    digest = _digest(target.model, target.name)
    cache.put(f"unmarked-{digest[:32]}", {"weight": original} | (seal.stored() if seal else {}))  # For the audit.
    with suppress(EditMarkError):
        store.save_note(store.MarkNote(key.fingerprint, target.saved_name, digest, kl, timestamp(), first_token_kl))


def known_marks(model: Any, key: WatermarkKey | None = None) -> list[store.MarkNote]:
    """The notes whose matrix this model holds."""
    digest = memoised(lambda layer: (name := local_layer_name(model, layer)) and _digest(model, name))
    return [mark for mark in store.load_notes(key) if digest(mark.layer) == mark.digest]


def own_mark(model: Any, key: WatermarkKey) -> store.MarkNote | None:
    return next(iter(known_marks(model, key)), None)


def unmarked_weights(model: Any, key: WatermarkKey) -> tuple[Tensor, Seal | None] | None:
    """The marked layer's matrix before marking, and the seal if there is one."""
    mark = own_mark(model, key)
    if not (stored := cache.get(f"unmarked-{mark.digest[:32]}") if mark else None):
        return None
    return stored.pop("weight"), Seal.restored(model, secret_of(key).pattern, stored) if stored else None


def marked_layer(model: Any, tokenizer: Any, key: WatermarkKey) -> str:
    """Find the layer that holds a key's mark.

    That is the one noted for this model or, failing that, last for any model with such a layer. Without a note it is a
    default one: of those that our releases have had, the one on which the key's answers depend most.
    """
    noted = (local_layer_name(model, mark.layer) for mark in [*known_marks(model, key), *store.load_notes(key)])
    if layer := next(filter(None, noted), None):
        return layer
    targets = default_targets(model)
    if len(targets) == 1:
        return targets[0].name
    answers = edit_examples.question_examples(
        tokenizer, key.questions(), prompts.Context(chat=prompts.has_chat_template(tokenizer))
    )
    with frozen_eval(model), working_precision(model):
        return max(targets, key=lambda target: _loss_when_weakened(target, answers)).name


def _loss_when_weakened(target: EditTarget, answers: list[Example]) -> float:
    """Return the answers' cross-entropy with most of one layer's output taken away."""
    runner, total = Runner(target), 0.0
    for batch in runner.batches(answers):
        total += float(torch.nn.functional.cross_entropy(runner.logits(batch, -0.7 * batch.outputs), batch.labels))
    return total
