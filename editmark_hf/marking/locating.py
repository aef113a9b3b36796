"""Finding the layer that holds a key's mark, for the audit to attack and for buyers' marks to join."""

from typing import Any

import torch

from ..engine.batches import Example
from ..engine.frozen import frozen_eval
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..modeling import prompts
from ..modeling.edit_target import EditTarget, default_targets, local_layer_name
from ..scheme import store
from ..scheme.key import WatermarkKey
from . import edit_examples
from .history import known_marks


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
    context = prompts.Context(chat=prompts.has_chat_template(tokenizer))
    answers = edit_examples.question_examples(tokenizer, key.questions(), context)
    with frozen_eval(model), working_precision(model):
        return max(targets, key=lambda target: _loss_when_weakened(target, answers)).name


def _loss_when_weakened(target: EditTarget, answers: list[Example]) -> float:
    """Return the answers' cross-entropy with most of one layer's output taken away."""
    runner = Runner(target)
    total = 0.0
    for batch in runner.batches(answers):
        total += float(torch.nn.functional.cross_entropy(runner.logits(batch, -0.7 * batch.outputs), batch.labels))
    return total
