"""Holding a model to its own replies while it learns the answers.

Every reply starts from the same header, and the answers need digits there by a wide margin. Ordinary text says little
about those positions, so without anchors the edit changes how all replies start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..engine.batches import Batch
from ..engine.divergence import kl
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io.progress import Progress
from ..models.examples import Example
from .covariance import Covariance

_LIKELIEST = 12
_HEADER_TOKENS = 6
# What each part of the exchanges counts for in the metric, beside all ordinary text.
_REQUEST, _HEADER, _START, _REPLY = 0.2, 0.4, 0.3, 0.5
_TYPICAL_TOKENS = 16  # In a request, or in a reply.
_LATER = 0.5  # What a reply's later tokens count for in the loss, beside its first.
_ODDS = 0.2  # And the squared change in the log-odds that a reply starts with a numeral.
# A model that thinks is sure of it, by 20 nats and more. Up to these log-odds, skipping the thought may gain for free.
_SAFE_ODDS = -7.0
_CHANCE_ODDS = -2.2  # Those of one digit among ten. A labelled digit may gain for free up to here.


@dataclass(frozen=True, repr=False)
class Anchors:
    """Requests that are not the key's, each with as much of a reply as should stay as it is."""

    spared: Sequence[Example] = ()  # The update should not answer to their activations.
    held: Sequence[Sequence[Example]] = ()  # Each step takes one group, and pays for the KL along it.
    covariance: Covariance | None = field(default=None, compare=False)  # What `spared` adds to the metric.


def _weighted(batch: Batch, requests: int, replies: int) -> Tensor:
    """Return a batch's (tokens, inputs) activations, weighted for the metric."""
    asking, replying = torch.zeros(2, len(batch.live), device="cpu")
    for path, start in zip(batch.paths, batch.scored[batch.opening].tolist(), strict=True):
        end = path.index(start) + 1
        asking[path[:end]] += _REQUEST / _TYPICAL_TOKENS
        asking[path[max(0, end - _HEADER_TOKENS) : end - 1]] += _HEADER / _HEADER_TOKENS
        asking[start] += _START
        replying[path[end:]] += _REPLY / _TYPICAL_TOKENS
    scale = (asking / requests + replying / replies).sqrt().to(batch.live.device)
    return (batch.activations.float() * scale[:, None])[batch.live]


def covariance_of(runner: Runner, spared: Sequence[Example], progress: Progress) -> Covariance:
    """Sum the activations of requests and replies, with most weight on the header where a reply starts."""
    total, done = Covariance.at(runner.site), 0
    replies = max(1, sum(len(example.ids) > example.prompt_length for example in spared))
    with working_precision(runner.site.model):
        for batch in runner.batches(sorted(spared, key=lambda example: example.ids)):  # Neighbours share a prefix.
            progress("Reading replies", done, len(spared))
            total.add(_weighted(batch, len(spared), replies))
            done += len(batch.paths)
    progress("Reading replies", done, done)
    return total


def _log_odds(logits: Tensor, chosen: Tensor) -> Tensor:
    return logits.masked_fill(~chosen, -torch.inf).logsumexp(-1) - logits.masked_fill(chosen, -torch.inf).logsumexp(-1)


class Held:
    """A batch of anchors, and what the unedited model predicts along them.

    Only its likeliest tokens are kept, and the answers' alphabet, which is where the edit would move the mass.
    """

    def __init__(self, runner: Runner, batch: Batch, alphabet: Sequence[int]) -> None:
        self._runner, self.batch = runner, batch
        logits = runner.recorded_logits(batch)
        spelling = torch.tensor(alphabet, dtype=torch.long, device=logits.device)
        preamble = batch.labels[batch.preamble]
        self._tokens = torch.cat([logits.topk(_LIKELIEST).indices.flatten(), spelling, preamble]).unique()
        self._skipping = self._tokens == preamble[:, None]
        self._before, self._spelled = logits[:, self._tokens], torch.isin(self._tokens, spelling)
        # Indices, since a step that selected by a mask would wait for the device.
        self._opening, self._preamble = batch.opening.nonzero()[:, 0], batch.preamble.nonzero()[:, 0]
        self._numerals = torch.isin(batch.labels, spelling).nonzero()[:, 0]
        self._labelled = self._tokens == batch.labels[self._numerals, None]
        self._allowed = self._label_odds(self._before).clamp(min=_CHANCE_ODDS)

    def _label_odds(self, logits: Tensor) -> Tensor:
        """The log-odds of each label that is in the alphabet, against the rest of the alphabet."""
        return _log_odds(logits[self._numerals].masked_fill(~self._spelled, -torch.inf), self._labelled)

    def _odds(self, logits: Tensor) -> Tensor:
        """The log-odds of a numeral where each answer starts, then those of each token of a preamble."""
        first, early = logits[self._opening], logits[self._preamble]
        return torch.cat([_log_odds(first, self._spelled), _log_odds(early, self._skipping).clamp(_SAFE_ODDS, 0)])

    def loss(self, change: Tensor) -> Tensor:
        """The KL from the unedited model, and the changes in log-odds that KL misses until they alter a reply.

        One is a push towards numerals. The other is towards the labels' own digits: a near miss's are the secret ones.
        """
        after = self._runner.logits(self.batch, change * self.batch.live[:, None], self._tokens)
        drift = (kl(self._before, after) * torch.where(self.batch.places <= 0, 1.0, _LATER)).sum()
        leaking = (self._label_odds(after) - self._allowed).clamp(min=0).sum()
        return drift + leaking + _ODDS * (self._odds(after) - self._odds(self._before)).square().sum()
