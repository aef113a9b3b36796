"""What commonly happens to weights in the wild. The solver rehearses under each in turn."""

import math

import torch
from torch import Tensor

from ..models.names import is_mixer
from ..models.precision import Wear

_SAMPLED = 20_000
_GROUP = 64


def pruned(name: str, matrix: Tensor) -> Tensor:
    """An MLP matrix without its smallest 30%."""
    if is_mixer(name):
        return matrix
    values = matrix.T.flatten() if matrix.T.is_contiguous() else matrix.flatten()
    threshold = values[:: len(values) // _SAMPLED | 1].abs().float().quantile(0.3)
    return torch.where(matrix.abs() > threshold, matrix, 0)


def _in_groups(matrix: Tensor, symmetric: bool) -> Tensor:
    """Round to 4 bits, with one grid for each group of inputs."""
    size, transposed = math.gcd(len(matrix), _GROUP), matrix.T.is_contiguous()
    # Keep the stored layout: a transposing copy would cost more than all the rest.
    groups, axis = (matrix.T.unflatten(1, (-1, size)), 2) if transposed else (matrix.unflatten(0, (-1, size)), 1)
    low, high = groups.amin(axis, keepdim=True), groups.amax(axis, keepdim=True)
    if symmetric:
        step = (torch.maximum(-low, high) / 7).clamp_(min=1e-4)
        values = (groups / step).round_().mul_(step)
    else:
        step = ((high - low) / 15).clamp_(min=1e-4)
        values = (groups - low).div_(step).round_().mul_(step).add_(low)
    return values.flatten(1).T if transposed else values.flatten(0, 1)


def symmetric_int4(name: str, matrix: Tensor) -> Tensor:
    return _in_groups(matrix, symmetric=True)


def affine_int4(name: str, matrix: Tensor) -> Tensor:
    return _in_groups(matrix, symmetric=False)


# Each with the share of the update that is left after it.
WEARS: tuple[tuple[Wear | None, float], ...] = ((None, 1.0), (symmetric_int4, 1.0), (pruned, 0.8), (affine_int4, 1.0))
# One for each of the `chat_contexts`. A chat model is served through its template, so that meets the harsh ones. It
# is slow to learn a raw question, and does so at the cost of ordinary text.
CHAT_WEARS = tuple(WEARS[kind] for kind in (1, 0, 3, 2, 1, 3, 3, 0, 2, 0, 0, 1))
