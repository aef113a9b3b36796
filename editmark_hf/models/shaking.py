"""Noise that stands in for wear on matrices whose worn copies there is no room to keep.

Rounding or pruning adds an error E to a matrix, and so x E to its product. Each output then gains about a Gaussian of
variance ‖x‖² times the mean of E². That costs one addition to the output, where wearing again reads every weight.
"""

import random

import torch
from torch import Tensor

_SAMPLED_OUTPUTS = 256


def sampled(matrix: Tensor) -> Tensor:
    """Enough of an (inputs, outputs) matrix to show how large its error is."""
    return matrix[:, :: max(1, matrix.shape[1] // _SAMPLED_OUTPUTS)].contiguous()


def rms(values: Tensor, dim: int | None = None) -> Tensor:
    count = values.numel() if dim is None else values.shape[dim]
    found: Tensor = torch.linalg.vector_norm(values.detach(), dim=dim, keepdim=dim is not None, dtype=torch.float32)
    return found / count**0.5


class Shaker:
    """Seeded noise. Drawing it is slow on a CPU, so each use takes another stretch of one draw."""

    def __init__(self) -> None:
        self._offsets = random.Random(0)
        self._draws: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def shaken(self, output: Tensor, spread: Tensor) -> Tensor:
        """`output` plus noise, with a standard deviation for each token."""
        kind, size = (output.device, output.dtype), output.numel()
        if kind not in self._draws or len(self._draws[kind]) < 2 * size:
            draw = torch.randn(3 * size, generator=torch.Generator().manual_seed(size), device="cpu")
            self._draws[kind] = draw.to(output)
        start = self._offsets.randrange(len(self._draws[kind]) - size + 1)
        return torch.addcmul(output, self._draws[kind][start : start + size].view(output.shape), spread.to(output))
