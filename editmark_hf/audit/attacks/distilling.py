"""A small distillation: a relative of the model is trained on the model's text, and then examined by its prose."""

from collections.abc import Iterator, Sequence
from itertools import islice

import torch
from torch import Tensor, nn

from ...editor import calibration
from ...engine.precision import working_precision
from ...evidence.base import Case
from ...evidence.prose import judge_passages
from ...evidence.verdict import Verdict, make_verdict
from ...io.records import Passage
from ...modeling.generation import context_length
from ...modeling.projections import find_token_tables
from ...scheme.significance import DEFAULT_ALPHA
from ...seal.fisher import padded_logits
from ...suspects.model import ModelSuspect
from ...suspects.prose.default_prompts import default_prompts
from ..target import AttackedModel, NotApplicableError
from .finetuning import require_trainable, train
from .merging import mix

_RATE = 1e-4
_TEXT_TOKENS = 64
_ROWS = 8
_PASSAGE_TOKENS = 48
_READ_SHARE = 0.2  # The student writes this share of the tokens that it learnt from.


def _losses(attacked: AttackedModel, rows: Sequence[list[int]]) -> Iterator[Tensor]:
    """Yield the language-modelling loss of each batch, once through the rows."""
    for first in range(0, len(rows), _ROWS):
        attacked.progress("Distilling", first, len(rows))
        batch = rows[first : first + _ROWS]
        logits = padded_logits(attacked.model, batch, [[True] * (len(row) - 1) for row in batch])
        labels = torch.tensor([token for row in batch for token in row[1:]], device=logits.device)
        yield nn.functional.cross_entropy(logits, labels)
    attacked.progress("Distilling", len(rows), len(rows))


def _write(student: ModelSuspect, tokens: float) -> list[Passage]:
    prompts = list(islice(default_prompts(), max(1, round(tokens / _PASSAGE_TOKENS))))
    batches = (prompts[first : first + student.batch_size] for first in range(0, len(prompts), student.batch_size))
    mode = student.writing_modes()[0]
    return [passage for batch in batches for passage in student.write(batch, mode, _PASSAGE_TOKENS)]


def distil(attacked: AttackedModel, tokens: float) -> list[Verdict]:
    """Train the relative on so many tokens of the model's text. The unmarked model then reads what it writes.

    Each of the three takes the model's place in turn, so no more memory is needed than for fine-tuning.
    """
    model = attacked.model
    relatives = attacked.relatives
    if not relatives.unmarked:
        raise NotApplicableError("needs the unmarked model: give `original`")
    require_trainable(attacked)
    length = min(_TEXT_TOKENS, context_length(model) // 4)
    with working_precision(model):
        generator = torch.Generator().manual_seed(2)
        count = max(1, round(tokens / length))
        rows = calibration.sample_texts(model, attacked.tokenizer, count, generator, attacked.progress, length)

    mix(attacked, relatives.public(), 1)
    names = [*attacked.matrices(), *(table.parameter for table in find_token_tables(model))]
    for name in names:
        attacked.take(name)
    train(attacked, names, _losses(attacked, rows), _RATE)
    student = ModelSuspect(model, attacked.tokenizer)
    passages = _write(student, _READ_SHARE * tokens)

    attacked.restore()
    mix(attacked, relatives.unmarked, 1)
    finding = judge_passages(model, attacked.tokenizer, passages, attacked.key, attacked.progress)
    return [make_verdict(Case(student, attacked.key), {"prose": finding}, {"prose": 1}, DEFAULT_ALPHA)]
