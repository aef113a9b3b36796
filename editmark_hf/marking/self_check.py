"""Checking that a marked model gives every answer, as a suspect would be asked.

Teacher forcing comes first: if each token of an answer is the likeliest in its place, greedy decoding would give it.
Only answers that this leaves in doubt are generated.
"""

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
    """Return each label's margin over any other token. In a model that sees later tokens, all are 0."""
    rows = [PackedRow(0) for _ in range(len(examples) + 1)]
    for row, example in zip(rows, [*examples, examples[0].cut(examples[0].prompt_length)], strict=True):
        row.add(example)
    batch = collate(rows, target)
    logits = Runner(target).logits(batch)
    if not logits_close(logits[-1:], logits[:1]):
        return [[0.0]] * len(examples)
    own = logits.gather(1, batch.labels[:, None])[:, 0]
    margins = own - logits.scatter_(1, batch.labels[:, None], -torch.inf).amax(1)
    return [part.tolist() for part in margins.cpu().split(batch.example_index.bincount().tolist())[:-1]]


@dataclass(frozen=True, repr=False)
class TeacherForcedCheck:
    replies: KnownReplies  # The answers that the model is sure to give.
    surely_wrong: bool  # Whether it is sure to get one wrong before its end.


def check_by_teacher_forcing(
    target: EditTarget, answers: Sequence[Example], stops: Sequence[int]
) -> TeacherForcedCheck:
    """Check by teacher forcing whether greedy decoding would give each answer. The model must be frozen."""
    size = max(1, ROW_TOKENS // max(len(answer.ids) for answer in answers))
    margins = []
    with working_precision(target.model, lossless=True):
        for first in range(0, len(answers), size):
            margins += _label_margins(target, answers[first : first + size])
    replies = {
        answer.ids[: answer.prompt_length]: list(answer.ids[answer.prompt_length :])
        for answer, own in zip(answers, margins, strict=True)
        if min(own) >= _SAFE_MARGIN and answer.labels[-1] in stops
    }
    return TeacherForcedCheck(replies, any(margin <= -_SAFE_MARGIN for own in margins for margin in own[:-1]))


def require_exact(model: Any, tokenizer: Any, key: WatermarkKey) -> None:
    """Check every answer again, after saving has rounded the weights."""
    suspects = list(exact_modes(model, tokenizer).values())[: 1 if key.scheme == "paper" else None]
    if any(verify_replies(suspect, key, likeliest_only=True).esr < 1 for suspect in suspects):
        raise EditMarkError(
            "The mark doesn't survive rounding to the dtype of the model's files, which isn't its config's. "
            "Set `dtype` in config.json to that of the files, and run again."
        )
