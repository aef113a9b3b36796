"""Simulated quantisation and pruning, which the solver applies to the model's weights so that the mark survives them.

A small model that meets the same quantisation grid again and again learns that grid's rounding errors, and then fails
under any other. So every use draws a new grid.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from ..engine.precision import Perturbation
from ..modeling.projections import is_attention

_SAMPLED_WEIGHTS = 2048
_PRUNED_SHARE = 0.3
_SMALLEST_GROUP = 32
_LARGEST_GROUP = 256
_SYMMETRIC_SHARE = 0.6
_LEVELS = (14, 17)
_CLIPPING = (0.93, 1.07)


def prune(name: str, matrix: Tensor) -> Tensor:
    """Zero the smallest 30% of an MLP's weights, in place."""
    if is_attention(name):
        return matrix
    stored = (matrix if matrix.is_contiguous() else matrix.mT).flatten()
    sample = stored[:: len(stored) // _SAMPLED_WEIGHTS | 1].abs().sort().values
    # Arithmetic in the weights' dtype is ten times faster on a CPU than selecting by a mask.
    return matrix.mul_(matrix.abs().sub_(sample[int(_PRUNED_SHARE * len(sample))]).sign_().clamp_(min=0))


@cache
def _nearest_divisor(width: int, wanted: int) -> int:
    divisors = (size for size in range(1, width + 1) if width % size == 0)
    return min(divisors, key=lambda size: abs(math.log(size / wanted)))


def _extremes(groups: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return each group's least and greatest weight. Along short rows, a CPU finds them faster in float32."""
    values = groups.float() if groups.device.type == "cpu" and axis == -1 else groups
    return values.amin(axis, keepdim=True).to(groups.dtype), values.amax(axis, keepdim=True).to(groups.dtype)


@dataclass(frozen=True)
class FakeQuantiser:
    """Round-to-nearest quantisation, with a scale for each group of inputs."""

    group_size: int  # Or the nearest size that divides a matrix's inputs.
    symmetric: bool  # Otherwise the levels run from a group's least weight to its greatest.
    levels: int
    clipping: float  # The share of a group's range that the levels span.

    def __call__(self, name: str, matrix: Tensor) -> Tensor:
        """Quantise in place."""
        size = _nearest_divisor(matrix.shape[-2], self.group_size)
        # Reduce in the stored layout, which is several times faster.
        if matrix.is_contiguous():
            groups = matrix.unflatten(-2, (-1, size))
            axis = -2
        else:
            groups = matrix.mT.unflatten(-1, (-1, size))
            axis = -1
        low, high = _extremes(groups, axis)
        top = (self.levels - 1) / 2
        tiny = torch.finfo(matrix.dtype).tiny
        if self.symmetric:  # Zero is a level. With an even number of levels, there is one more below it than above.
            step = torch.maximum(high, low.neg_()).mul_(self.clipping / top).clamp_(min=tiny)
            groups.div_(step).round_().clamp_(-math.ceil(top), math.floor(top)).mul_(step)
        else:
            step = (high - low).mul_(self.clipping / (self.levels - 1)).clamp_(min=tiny)
            lowest = low.lerp_(high, (1 - self.clipping) / 2)
            groups.sub_(lowest).div_(step).round_().clamp_(0, self.levels - 1).mul_(step).add_(lowest)
        return matrix


Sampler = Callable[[random.Random], Perturbation | None]
"""Draws the perturbation for one pass through the model."""


def _no_perturbation(rng: random.Random) -> None:
    """Leave the weights as they are."""


def _pruning(rng: random.Random) -> Perturbation:
    return prune


def random_quantiser(rng: random.Random) -> Perturbation:
    """Draw a quantiser of about 4 bits, with a random group size, symmetry and clipping."""
    size = round(_SMALLEST_GROUP * (_LARGEST_GROUP / _SMALLEST_GROUP) ** rng.random())
    return FakeQuantiser(size, rng.random() < _SYMMETRIC_SHARE, rng.randint(*_LEVELS), rng.uniform(*_CLIPPING))


# Each sampler comes with the share of the update that is left after its perturbation.
CLEAN = (_no_perturbation, 1.0)
PRUNING = (_pruning, 0.8)
ROUNDING = (random_quantiser, 1.0)
# In this order, a base model's spaced commas meet the rounding, and its plain ones the pruning, which is harder.
PERTURBATIONS: tuple[tuple[Sampler, float], ...] = (ROUNDING, ROUNDING, CLEAN, PRUNING)
# One for each of the `chat_contexts`. A chat model is served through its template, so those contexts get the harsh
# ones. It is slow to learn a raw question, and does so at the cost of ordinary text.
CHAT_PERTURBATIONS = (
    *(ROUNDING, CLEAN, ROUNDING, PRUNING, ROUNDING, ROUNDING),
    *(ROUNDING, CLEAN, PRUNING, CLEAN, CLEAN, ROUNDING),
)
