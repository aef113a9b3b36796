"""A passage's `corrections`, from the probabilities that the suspect gave its tokens as it wrote.

A token's count and the sum of its probabilities have the same mean, and the sum varies far less. Where a probability
isn't known, or is too small to keep, the count stands.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

_LEAST = 0.004  # A passage's sum for one token. Keeping less would make a transcript far longer, for little gain.
_DECIMALS = 4


def from_top_logprobs(positions: Iterable[tuple[str, Mapping[str, float]]]) -> dict[bytes, float]:
    """Return the corrections from a server's likeliest tokens at each position, given with the one that it wrote."""
    sums: dict[bytes, float] = defaultdict(float)
    for written, top in positions:
        # A server may add the written token to the likeliest ones, however unlikely it was. So the last is left out.
        for token, value in sorted(top.items(), key=lambda item: -item[1])[:-1]:
            sums[token.encode(errors="replace")] += math.exp(min(value, 0)) - (token == written)
    return {token: round(value, _DECIMALS) for token, value in sums.items()}


def from_logits(logits: "Tensor", written: Sequence[int], vocabulary: Sequence[bytes]) -> dict[bytes, float]:
    """Return the corrections from the (tokens, vocabulary) logits that the `written` tokens were sampled from."""
    expected = logits.float().softmax(-1).sum(0).cpu()
    kept = (expected >= _LEAST).nonzero()[:, 0]
    counts = Counter(written)
    sums: dict[bytes, float] = defaultdict(float)
    for token, value in zip(kept.tolist(), expected[kept].tolist(), strict=True):
        if token < len(vocabulary) and vocabulary[token]:
            sums[vocabulary[token]] += value - counts[token]
    return {token: round(value, _DECIMALS) for token, value in sums.items()}
