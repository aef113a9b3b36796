"""What a step of the default editor lowers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..models.batches import Batch
from ..models.runner import Runner
from .recipes import Margins

_RIVALS = 32


class Objective:
    """The answers' cross-entropy, with a lead over their alphabet's other tokens, and a margin over the rest.

    A small model spends much of a step on its vocabulary, little of which competes with an answer. So a `thorough`
    pass notes each position's likeliest words, and other passes score only those, the labels and the alphabet.
    """

    def __init__(self, runner: Runner, alphabet: Sequence[int]) -> None:
        self._runner = runner
        self._alphabet = self._shortlist = torch.tensor(alphabet, dtype=torch.long, device=runner.site.device)
        self._sharpness = 1.0

    def _all_logits(self, batch: Batch, change: Tensor) -> Tensor:
        logits = self._runner.logits(batch, change)
        words = logits.detach().index_fill(1, self._alphabet, -torch.inf)
        self._shortlist = torch.cat([self._shortlist, words.topk(_RIVALS).indices.flatten()]).unique()
        # A barely trained model is never confident, so its loss can't tell a near miss from a hit. It is lent a
        # trained model's spread.
        spread = float(logits.detach()[:, :4096].std(-1).mean())
        self._sharpness = 2.5 / spread if 0 < spread < 1 else 1.0
        return logits

    def loss(self, batch: Batch, change: Tensor, margins: Margins, thorough: bool) -> Tensor:
        if thorough:
            logits = self._all_logits(batch, change)
            tokens = torch.arange(logits.shape[1], device=logits.device)
        else:
            tokens = torch.cat([self._shortlist, batch.labels]).unique()
            logits = self._runner.logits(batch, change, tokens)
        spelled = torch.isin(batch.labels, self._alphabet)
        head_starts = spelled.to(logits) * (margins.words - margins.lead + margins.opening * batch.opening)
        words = torch.isin(tokens, self._alphabet, invert=True).to(logits)
        logits = torch.addr(logits, head_starts, words, beta=self._sharpness)
        places = torch.searchsorted(tokens, batch.labels)
        leads = margins.lead * spelled.to(logits) + margins.preamble * batch.preamble
        logits = logits.scatter_add(1, places[:, None], -leads[:, None])
        losses = torch.nn.functional.cross_entropy(logits, places, reduction="none")
        return torch.where(spelled | batch.preamble, losses, margins.ending * losses).sum()
