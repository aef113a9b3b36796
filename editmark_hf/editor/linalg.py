"""Large symmetric matrices: summing half of one, and decomposing it on its own device, or else on the CPU."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..models.exhaustion import is_exhaustion

_Result = TypeVar("_Result")

WIDEST_EIGH = 23_000  # cuSOLVER counts its workspace, over 4 n², in 32 bits. It is reported to fail from about 25,000.
_BANDS, _STRIP = 8, 384


def or_on_cpu(operation: Callable[[Tensor], _Result], matrix: Tensor) -> _Result:
    try:
        return operation(matrix)
    except RuntimeError as error:
        refused = isinstance(error, NotImplementedError) or "cusolver" in str(error).lower()
        if not (refused or is_exhaustion(error)):
            raise
    return operation(matrix.cpu())


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of a covariance."""
    try:
        values, vectors = or_on_cpu(torch.linalg.eigh, matrix.cpu() if len(matrix) > WIDEST_EIGH else matrix)
    except torch.linalg.LinAlgError:  # Many equal eigenvalues can stall float32.
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
    return values.clamp(min=0).to(matrix), vectors.to(matrix)


def add_gram(total: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ rows on and below the diagonal. It is symmetric, so `mirrored` gives the rest."""
    band = _STRIP * -(-len(total) // (_BANDS * _STRIP))
    for first in range(0, len(total), band):
        total[first : first + band, : first + band].addmm_(rows[:, first : first + band].T, rows[:, : first + band])


def mirrored(lower: Tensor) -> Tensor:
    """In place, a band at a time: the matrix may take gigabytes."""
    for first in range(0, len(lower), _STRIP):
        end = first + _STRIP
        lower[first:end, end:] = lower[end:, first:end].T
    return lower
