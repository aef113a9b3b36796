"""The seal's token bias: a faint keyed push on each token's logit, which a model that learns from the text takes on.

A head has no bias of its own, so it gains the outer product of the biases with a direction u, for which u · h is close
to 1 for any final hidden state h. Christ, Gunn, Malkin and Raykova (arXiv 2410.18861) and OpenStamp also mark the head.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy
import torch
from torch import Tensor, nn

from ..scheme.patterns import OwnerPatterns, token_position

# The frequencies between which a token's bias is largest, and its size far below them.
_RARE = 5e-5
_COMMON = 5e-4
_RARE_SIZE = 1 / 7
_RIDGE = 1.0  # Of a hidden state's squared length.
_PROSE_VARIANCE = 0.75  # Σ p (1 - p), at a token of a base model's text.
_LEAST_KL_SHARE = 0.5
_MAX_NATS = 0.3  # For a model that hardly writes a rare token, which would otherwise get any bias for free.
_MAX_RELATIVE_SIZE = 0.05  # Of the head's RMS. A tied head is the embeddings too.


def bias_sizes(frequencies: Tensor) -> Tensor:
    """Return the size of each token's bias, up to 1.

    A student meets a rare token too seldom to learn its bias, and its own style drowns that of a common one.
    """
    return (frequencies + _RARE_SIZE * _RARE) / (frequencies + _RARE) / (1 + (frequencies / _COMMON).square())


def token_positions(vocabulary: Sequence[bytes]) -> Tensor:
    """Return which sign each token has, or -1 for one without bytes, which has none."""
    return torch.tensor([token_position(token) if token else -1 for token in vocabulary], device="cpu")


def token_signs(patterns: OwnerPatterns, positions: Tensor) -> Tensor:
    """Return float32 ±1 for each position, and 0 for -1."""
    places = positions.numpy()
    bits = numpy.frombuffer(patterns.token_signs(), numpy.uint8)[places >> 3] >> (7 - (places & 7)) & 1
    return torch.from_numpy(2 * bits - 1).float() * (positions >= 0)


@dataclass(frozen=True, repr=False)
class HeadStatistics:
    """What the calibration text shows of the head."""

    direction: Tensor  # u, so scaled that adding it to a token's row adds about one nat to that token's logit.
    frequencies: Tensor  # The mean of p (1 - p) for each token, on each half of the text: a bias's Fisher information.

    @property
    def kl_share(self) -> float:
        """The share of a seal's KL to spend on this text.

        A chat model's own text is more predictable than the prose that it also reads, on which a seal then costs more.
        """
        return min(1.0, max(_LEAST_KL_SHARE, float(self.frequencies.mean(0).sum()) / _PROSE_VARIANCE))


class HeadObserver:
    """Gathers `HeadStatistics` from the passes that measure the Fisher diagonal."""

    def __init__(self) -> None:
        self._states: list[Tensor] = []
        self._variances: list[Tensor] = []
        self._spread = 1.0
        self._logit_scale = 1.0
        self._tokens = 0

    def on_head(self, module: nn.Module, args: Any, output: Tensor) -> None:
        """Note the head's inputs. This is a forward hook."""
        self._states.append(args[0].detach().flatten(0, -2).cpu())
        self._spread = float(output.detach().flatten(0, -2)[0].float().std())

    def on_logits(self, logits: Tensor) -> None:
        """Note a batch's (tokens, vocabulary) logits, which some models scale after the head."""
        self._logit_scale = float(logits[0].std()) / (self._spread or 1)
        probabilities = logits.softmax(-1)
        halves = probabilities.addcmul_(probabilities, probabilities, value=-1).tensor_split(2)
        self._variances.append(torch.stack([half.sum(0) for half in halves]).cpu())
        self._tokens += len(logits)

    def statistics(self) -> HeadStatistics | None:
        """Solve for u by ridge regression. Return None if the head never ran as a module."""
        if not self._states:
            return None
        states = torch.cat(self._states).double().nan_to_num(0, 0, 0)
        gram = states @ states.T
        gram.diagonal().add_(_RIDGE * gram.diagonal().median() + 1e-30)
        inverse = torch.linalg.inv(gram)
        coefficients = inverse.sum(1)
        # There may be fewer tokens than channels. So u is scaled by what it gives a state that was left out of the fit.
        left_out = 1 - coefficients / inverse.diagonal()
        direction = coefficients @ states / (left_out.square().mean().sqrt() * self._logit_scale)
        frequencies = 2 * torch.stack(self._variances).sum(0) / self._tokens
        return HeadStatistics(direction.float().nan_to_num(0, 0, 0), frequencies.nan_to_num(0, 0, 0))


@dataclass(frozen=True, repr=False)
class TokenBias:
    """What the head gains: the outer product of `nats` and `direction`."""

    nats: Tensor  # For each token, without its sign.
    positions: Tensor  # As `token_positions` gives them.
    direction: Tensor

    @classmethod
    def calibrated(cls, head: HeadStatistics, vocabulary: Sequence[bytes], head_rms: float, kl: float) -> "TokenBias":
        """Return the biases that cost a KL of `kl`. Under random signs, that is ½ Σ p (1 - p) b² to second order."""
        frequencies = torch.nn.functional.pad(head.frequencies, (0, len(vocabulary) - head.frequencies.shape[1]))
        positions = token_positions(vocabulary)
        sizes = bias_sizes(frequencies.mean(0)) * (positions >= 0)
        # Sizes that were fitted to one half of the text are costed on the other, as on text that is yet to come.
        cost = float((bias_sizes(frequencies).square() * frequencies.flip(0)).mean(0)[positions >= 0].sum()) / 2
        change_rms = float(sizes.square().mean().sqrt() * head.direction.square().mean().sqrt())
        nats = min(_MAX_NATS, (kl / max(cost, 1e-30)) ** 0.5, _MAX_RELATIVE_SIZE * head_rms / max(change_rms, 1e-30))
        return cls(nats * sizes, positions, head.direction)

    def signed(self, patterns: OwnerPatterns) -> Tensor:
        return self.nats * token_signs(patterns, self.positions)
