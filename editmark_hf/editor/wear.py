"""Cheap stand-ins for what happens to weights in the wild. The solver rehearses under each in turn."""

import torch
from torch import Tensor

from .precision import Wear
from .site import is_mixer

_SAMPLED = 20_000


def _magnitudes(matrix: Tensor) -> Tensor:
    return matrix.flatten()[:: matrix.numel() // _SAMPLED | 1].abs().float()


def pruned(name: str, matrix: Tensor) -> Tensor:
    """An MLP matrix without its smallest 30%."""
    return (
        matrix if is_mixer(name) else torch.nn.functional.hardshrink(matrix, float(_magnitudes(matrix).quantile(0.3)))
    )


def rounded(name: str, matrix: Tensor) -> Tensor:
    """A matrix on a grid about as coarse as a 4-bit quantiser's."""
    step = 0.5 * float(_magnitudes(matrix).mean())
    return (matrix / step).round_().mul_(step) if step > 1e-4 else matrix


# Each with the share of the edit that is left after it.
WEARS: tuple[tuple[Wear | None, float], ...] = ((None, 1.0), (pruned, 0.8), (rounded, 1.0))
