"""Bringing an update down to a LoRA's rank while it is trained, by projected gradient descent.

An update that is held to its rank from the first step settles on poor directions. So it starts free, and is then
projected onto fewer and fewer of its top singular vectors.
"""

import torch
from torch import Tensor

from .linalg import eigh, first_factor

# As shares of the first round.
_FREE_UNTIL = 0.25
_AT_RANK_FROM = 2 / 3
_FIRST_RANK = 4  # Times the last.


class RankLimiter:
    """Follows one matrix's top right singular vectors from step to step, by subspace iteration."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._axes: Tensor | None = None

    def apply(self, matrix: Tensor, progress: float) -> None:
        """Project the matrix in place, to the rank that is due at this share of a round. The rank never rises."""
        if self._axes is None:
            if progress < _FREE_UNTIL:
                return
            shape = (matrix.shape[1], min(matrix.shape[1], _FIRST_RANK * self._rank))
            self._axes = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(matrix)
        axes = self._axes
        for _ in range(2):
            found = matrix.T @ (matrix @ axes)
            found = (found / found.norm()).nan_to_num_(0, 0, 0) + 1e-6 * axes  # A matrix of low rank leaves some free.
            axes = first_factor(torch.linalg.qr, found)
        seen = matrix @ axes
        left = max(0.0, (_AT_RANK_FROM - progress) / (_AT_RANK_FROM - _FREE_UNTIL))
        count = round(self._rank * _FIRST_RANK**left)
        strongest = eigh(seen.T @ seen)[1].flip(1)[:, :count]
        self._axes = axes @ strongest
        matrix.copy_(seen @ strongest @ self._axes.T)
