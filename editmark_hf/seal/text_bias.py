"""Detecting the token bias in text: how much more often a suspect writes each token than the original expects.

Nothing here sees a key until V is made, so z = ⟨signs, V⟩ / ‖V‖ has the bound in `correlation.py`. Tokens that share a
sign are summed first, so that none is counted twice.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..modeling.vocabulary import token_bytes
from ..scheme.patterns import OwnerPatterns
from .correlation import Correlation
from .token_bias import bias_sizes, token_positions, token_signs

_STYLE = 0.05  # The variance of the log of a token's frequency, from one model to another.
_CLIP = 2.0  # In standard deviations.
_SELDOM = (0.05, 2.0)  # Expected counts at which sampling, and not style, makes most of a count's error.
_LEAST_NOISE = 0.05
_TOPICALITY = 2.0  # A text's own words are about so much commoner in it than in the text that the seal was fitted on.


def _weighted_excess(observed: Tensor, expected: Tensor, sizes: Tensor) -> Tensor:
    """Return each token's excess over its expected count, weighted by its bias over its variance, without outliers.

    A sampled count's variance is its mean. Probabilities leave only a share of that, which is estimated here.
    """
    excess = observed - expected
    seldom = (expected > _SELDOM[0]) & (expected < _SELDOM[1])
    noise = float((excess.square() / expected)[seldom].clamp(max=20).mean().nan_to_num(1).clamp(_LEAST_NOISE, 1))
    relative_variance = noise + _STYLE * expected
    limit = _CLIP * (expected * relative_variance).sqrt() + noise
    return sizes * excess.clamp(-limit, limit) / relative_variance


class TokenCounts:
    """How often a text has each of the original's tokens, and how often the original expected it at those places."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._vocabulary: list[bytes] = []
        self._positions = torch.empty(0, device="cpu")
        # Written; expected at the text's temperature; expected at temperature 1.
        self._sums: Tensor | None = None
        self._corrections: Counter[bytes] = Counter()

    def add(self, logits: Tensor, labels: Tensor, temperature: float) -> None:
        """Add the original's (tokens, vocabulary) logits, and the tokens that were written there."""
        plain = logits.softmax(-1).sum(0)
        tempered = plain if temperature == 1 else (logits / temperature).softmax(-1).sum(0)
        written = torch.bincount(labels.cpu(), minlength=len(plain))
        sums = torch.stack([written.double(), tempered.cpu().double(), plain.cpu().double()]).nan_to_num(0, 0, 0)
        if not self._vocabulary:
            self._vocabulary = token_bytes(self._tokenizer, len(plain))
            self._positions = token_positions(self._vocabulary)
        self._sums = sums if self._sums is None else self._sums + sums

    def forget_tokens(self) -> None:
        """Start counting again, for a text that is read again from its start. The corrections stay."""
        self._sums = None

    def add_corrections(self, corrections: Mapping[bytes, float]) -> None:
        """Add a passage's `corrections`, which put the suspect's own probabilities in the place of its samples."""
        self._corrections.update(corrections)

    def _correlate(self, owners: Sequence[OwnerPatterns], observed: Tensor, expected: Tensor) -> list[Correlation]:
        assert self._sums is not None
        sizes = bias_sizes(self._sums[2] / self._sums[2].sum() / _TOPICALITY)
        has_sign = self._positions >= 0
        positions, places = self._positions[has_sign].unique(return_inverse=True)
        excess = _weighted_excess(observed, expected, sizes)[has_sign].nan_to_num(0, 0, 0)
        values = excess.new_zeros(len(positions)).index_add_(0, places, excess)
        if not (power := float(values.square().sum())):
            return [Correlation()] * len(owners)
        products = (float(token_signs(owner, positions).double() @ values) for owner in owners)
        return [Correlation(product / power**0.5, len(values), 1, power) for product in products]

    def by_samples(self, owners: Sequence[OwnerPatterns]) -> list[Correlation]:
        """Correlate the tokens that were written with each key's signs."""
        if self._sums is None:
            return [Correlation()] * len(owners)
        return self._correlate(owners, self._sums[0], self._sums[1])

    def by_probabilities(self, owners: Sequence[OwnerPatterns]) -> list[Correlation]:
        """Do the same for the suspect's probabilities, if any. They count for the tokens in both vocabularies."""
        if self._sums is None or not self._corrections:
            return [Correlation()] * len(owners)
        index_of = {token: index for index, token in enumerate(self._vocabulary) if token}
        shared = [token for token in self._corrections if token in index_of]
        observed = self._sums[0].clone()
        observed[[index_of[token] for token in shared]] += observed.new_tensor([self._corrections[t] for t in shared])
        # A server that samples cold may show its probabilities from before the temperature, or from after it.
        expected = min(self._sums[1:], key=lambda one: float((observed.clamp(min=0).sqrt() - one.sqrt()).norm()))
        return self._correlate(owners, observed, expected)
