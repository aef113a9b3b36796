"""Greedy replies without decoding. If each token of a draft is the likeliest in its place, it is the reply."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from ..engine.batches import Row, lay_out
from ..engine.precision import working_precision
from ..engine.runner import ROW_TOKENS, Runner, alike
from ..modeling.edit_target import Site
from ..models.examples import Example

_SAFE_LEAD = 0.5  # In nats. Decoding sums in another order, which may move a logit by a step of bfloat16, or 0.125.

Replies = dict[tuple[int, ...], list[int]]
"""A prompt's tokens, and those of its greedy reply without the stop token."""


def _leads(site: Site, examples: Sequence[Example]) -> list[list[float]]:
    """Each label's lead over any other token. Nothing is sure in a model that sees the tokens to come."""
    rows = [Row(0) for _ in range(len(examples) + 1)]
    for row, example in zip(rows, [*examples, examples[0].cut(examples[0].prompt_length)], strict=True):
        row.add(example)
    batch = lay_out(rows, site)
    logits = Runner(site).logits(batch)
    if not alike(logits[-1:], logits[:1]):
        return [[0.0]] * len(examples)
    own = logits.gather(1, batch.labels[:, None])[:, 0]
    leads = own - logits.scatter_(1, batch.labels[:, None], -torch.inf).amax(1)
    return [part.tolist() for part in leads.cpu().split(batch.owners.bincount().tolist())[:-1]]


@dataclass(frozen=True, repr=False)
class Reading:
    replies: Replies  # The drafts that the model is sure to give.
    strays: bool  # Whether it is sure to leave one before its end.


def read(site: Site, drafts: Sequence[Example], stops: Sequence[int]) -> Reading:
    """For a borrowed model. A draft's last label is how it should end."""
    size, leads = max(1, ROW_TOKENS // max(len(draft.ids) for draft in drafts)), []
    with working_precision(site.model, faithful=True):
        for first in range(0, len(drafts), size):
            leads += _leads(site, drafts[first : first + size])
    replies = {
        draft.ids[: draft.prompt_length]: list(draft.ids[draft.prompt_length :])
        for draft, own in zip(drafts, leads, strict=True)
        if min(own) >= _SAFE_LEAD and draft.labels[-1] in stops
    }
    return Reading(replies, any(lead <= -_SAFE_LEAD for own in leads for lead in own[:-1]))
