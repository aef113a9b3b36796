"""Finding the layer that holds a key's mark, for the audit to attack and for buyers' marks to join."""

from typing import Any

import torch

from ..engine.frozen import borrowed
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..modeling import prompts
from ..modeling.edit_target import Site, default_sites, own_name
from ..models.examples import Example
from ..scheme.key import WatermarkKey
from . import edit_examples, history, notes


def marked_layer(model: Any, tokenizer: Any, key: WatermarkKey) -> str:
    """Find the layer that holds a key's mark.

    That is the one noted for this model or, failing that, last for any model with such a layer. Without a note it is a
    default one: of those that our releases have had, the one on which the key's answers depend most.
    """
    noted = (own_name(model, mark.layer) for mark in [*history.known_marks(model, key), *notes.recall(key)])
    if layer := next(filter(None, noted), None):
        return layer
    sites = default_sites(model)
    if len(sites) == 1:
        return sites[0].name
    answers = edit_examples.examples(tokenizer, key.questions(), prompts.Context(chat=prompts.has_chat(tokenizer)))
    with borrowed(model), working_precision(model):
        return max(sites, key=lambda site: _loss_when_weakened(site, answers)).name


def _loss_when_weakened(site: Site, answers: list[Example]) -> float:
    """Return the answers' cross-entropy with most of one layer's output taken away."""
    runner, total = Runner(site), 0.0
    for batch in runner.batches(answers):
        total += float(torch.nn.functional.cross_entropy(runner.logits(batch, -0.7 * batch.outputs), batch.labels))
    return total
