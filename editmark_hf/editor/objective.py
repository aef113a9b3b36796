"""The loss on the answers: cross-entropy with margins."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.batches import Batch
from ..engine.runner import Runner
from .hyperparameters import Margins

_RIVAL_TOKENS = 1024


class Objective:
    """The answers' cross-entropy, with a margin over other numbers and a wider one over words.

    A small model spends much of a step on its vocabulary, little of which competes with an answer. So a
    `full_vocabulary` pass records how near each word came to the likeliest, and other passes score only the nearest
    words, the labels and `answer_tokens`. No shape depends on a value, so nothing here waits for the device.
    """

    def __init__(self, runner: Runner, answer_tokens: Sequence[int]) -> None:
        self._runner = runner
        device = runner.target.device
        self._answer_tokens = torch.tensor(answer_tokens, dtype=torch.long, device=device)
        self._closeness: Tensor | None = None  # For each token of the vocabulary.
        self._sharpness = torch.ones((), device=device)

    def _track_rivals(self, logits: Tensor) -> None:
        """Record how near each word came to the likeliest, and choose the logits' scale."""
        words = logits.index_fill(1, self._answer_tokens, -torch.inf)
        closeness = words.sub_(words.amax(1, keepdim=True)).amax(0)
        self._closeness = closeness if self._closeness is None else torch.maximum(self._closeness, closeness)
        # A barely trained model is never confident, so its loss can't tell a nearly right answer from a right one. Its
        # logits are scaled up to a trained model's spread.
        spread = logits[:, :4096].std(-1).mean()
        self._sharpness = torch.where((spread > 0) & (spread < 1), 2.5 / spread, 1.0)

    def loss(self, batch: Batch, change: Tensor, margins: Margins, full_vocabulary: bool) -> Tensor:
        """Return the batch's summed loss, with `change` added to the projection's output."""
        if full_vocabulary or self._closeness is None:
            logits = self._runner.logits(batch, change)
            self._track_rivals(logits.detach())
            vocabulary = logits.shape[1]
            tokens = torch.arange(vocabulary, device=logits.device)
        else:
            vocabulary = len(self._closeness)
            needed = torch.cat([self._answer_tokens, batch.labels])
            ranking = self._closeness.index_fill(0, needed, torch.inf)
            tokens = ranking.topk(min(vocabulary, len(needed) + _RIVAL_TOKENS)).indices.sort().values
            logits = self._runner.logits(batch, change, tokens)
        is_answer_token = logits.new_zeros(vocabulary).index_fill_(0, self._answer_tokens, 1)
        label_is_answer = is_answer_token[batch.labels]
        extra = margins.over_words - margins.over_numbers + margins.first_token * batch.answer_start
        word_margins = label_is_answer * extra
        logits = torch.addr(logits * self._sharpness, word_margins, 1 - is_answer_token[tokens])
        places = torch.searchsorted(tokens, batch.labels)
        label_margins = margins.over_numbers * label_is_answer + margins.preamble * batch.preamble
        logits = logits.scatter_add(1, places[:, None], -label_margins[:, None])
        losses = torch.nn.functional.cross_entropy(logits, places, reduction="none")
        return torch.where(label_is_answer.bool() | batch.preamble, losses, margins.ending * losses).sum()
