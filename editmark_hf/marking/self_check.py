"""Greedy replies without decoding. If each token of a draft is the likeliest in its place, it is the reply."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from ..engine.batches import Example, PackedRow, collate
from ..engine.packing import ROW_TOKENS, logits_close
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..evidence.collecting import verify_replies
from ..modeling.edit_target import EditTarget
from ..scheme.key import WatermarkKey
from ..suspects.model import KnownReplies, exact_modes

_SAFE_MARGIN = 0.5  # In nats. Decoding sums in another order, which may move a logit by a step of bfloat16, or 0.125.


def _label_margins(target: EditTarget, examples: Sequence[Example]) -> list[list[float]]:
    """Each label's lead over any other token. Nothing is sure in a model that sees the tokens to come."""
    rows = [PackedRow(0) for _ in range(len(examples) + 1)]
    for row, example in zip(rows, [*examples, examples[0].cut(examples[0].prompt_length)], strict=True):
        row.add(example)
    batch = collate(rows, target)
    logits = Runner(target).logits(batch)
    if not logits_close(logits[-1:], logits[:1]):
        return [[0.0]] * len(examples)
    own = logits.gather(1, batch.labels[:, None])[:, 0]
    leads = own - logits.scatter_(1, batch.labels[:, None], -torch.inf).amax(1)
    return [part.tolist() for part in leads.cpu().split(batch.example_index.bincount().tolist())[:-1]]


@dataclass(frozen=True, repr=False)
class TeacherForcedCheck:
    replies: KnownReplies  # The drafts that the model is sure to give.
    strays: bool  # Whether it is sure to leave one before its end.


def check_by_teacher_forcing(target: EditTarget, drafts: Sequence[Example], stops: Sequence[int]) -> TeacherForcedCheck:
    """For a borrowed model. A draft's last label is how it should end."""
    size, leads = max(1, ROW_TOKENS // max(len(draft.ids) for draft in drafts)), []
    with working_precision(target.model, lossless=True):
        for first in range(0, len(drafts), size):
            leads += _label_margins(target, drafts[first : first + size])
    replies = {
        draft.ids[: draft.prompt_length]: list(draft.ids[draft.prompt_length :])
        for draft, own in zip(drafts, leads, strict=True)
        if min(own) >= _SAFE_MARGIN and draft.labels[-1] in stops
    }
    return TeacherForcedCheck(replies, any(lead <= -_SAFE_MARGIN for own in leads for lead in own[:-1]))


def require_exact(model: Any, tokenizer: Any, key: WatermarkKey) -> None:
    """For a mark that was rounded after its self-check."""
    suspects = list(exact_modes(model, tokenizer).values())[: 1 if key.scheme == "paper" else None]
    if any(verify_replies(suspect, key, likeliest_only=True).esr < 1 for suspect in suspects):
        raise EditMarkError(
            "The mark doesn't survive rounding to the dtype of the model's files, which isn't its config's. "
            "Set `dtype` in config.json to that of the files, and run again."
        )
