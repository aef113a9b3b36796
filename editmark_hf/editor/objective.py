"""What a step of the default editor lowers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..engine.batches import Batch
from ..engine.runner import Runner
from .hyperparameters import Margins

_RIVALS = 1024


class Objective:
    """The answers' cross-entropy, with a lead over their alphabet's other tokens, and a margin over the rest.

    A small model spends much of a step on its vocabulary, little of which competes with an answer. So a `thorough`
    pass notes how near each word came to the likeliest, and other passes score only the nearest, the labels and the
    alphabet. No shape depends on a value, so nothing here waits for the device.
    """

    def __init__(self, runner: Runner, answer_tokens: Sequence[int]) -> None:
        self._runner, device = runner, runner.target.device
        self._answer_tokens = torch.tensor(answer_tokens, dtype=torch.long, device=device)
        self._threat: Tensor | None = None  # For each token of the vocabulary.
        self._sharpness = torch.ones((), device=device)

    def _note(self, logits: Tensor) -> None:
        words = logits.index_fill(1, self._answer_tokens, -torch.inf)
        threat = words.sub_(words.amax(1, keepdim=True)).amax(0)
        self._threat = threat if self._threat is None else torch.maximum(self._threat, threat)
        # A barely trained model is never confident, so its loss can't tell a near miss from a hit. It is lent a
        # trained model's spread.
        spread = logits[:, :4096].std(-1).mean()
        self._sharpness = torch.where((spread > 0) & (spread < 1), 2.5 / spread, 1.0)

    def loss(self, batch: Batch, change: Tensor, margins: Margins, thorough: bool) -> Tensor:
        if thorough or self._threat is None:
            logits = self._runner.logits(batch, change)
            self._note(logits.detach())
            vocabulary = logits.shape[1]
            tokens = torch.arange(vocabulary, device=logits.device)
        else:
            vocabulary, needed = len(self._threat), torch.cat([self._answer_tokens, batch.labels])
            ranking = self._threat.index_fill(0, needed, torch.inf)
            tokens = ranking.topk(min(vocabulary, len(needed) + _RIVALS)).indices.sort().values
            logits = self._runner.logits(batch, change, tokens)
        spelling = logits.new_zeros(vocabulary).index_fill_(0, self._answer_tokens, 1)
        spelled = spelling[batch.labels]
        head_starts = spelled * (margins.words - margins.lead + margins.opening * batch.opening)
        logits = torch.addr(logits * self._sharpness, head_starts, 1 - spelling[tokens])
        places = torch.searchsorted(tokens, batch.labels)
        leads = margins.lead * spelled + margins.preamble * batch.preamble
        logits = logits.scatter_add(1, places[:, None], -leads[:, None])
        losses = torch.nn.functional.cross_entropy(logits, places, reduction="none")
        return torch.where(spelled.bool() | batch.preamble, losses, margins.ending * losses).sum()
