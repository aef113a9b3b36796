"""Large symmetric matrices: summing Gram matrices, and decomposing them on their own device or else on the CPU."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from ..engine import memory
from ..engine.oom import is_oom

_BANDS = 8
_STRIP = 384


def add_gram(total: Tensor, rows: Tensor) -> None:
    """Add rowsᵀ rows on and below the diagonal. It is symmetric, so `mirror_lower` gives the rest."""
    band = _STRIP * -(-len(total) // (_BANDS * _STRIP))
    for first in range(0, len(total), band):
        total[first : first + band, : first + band].addmm_(rows[:, first : first + band].T, rows[:, : first + band])


def mirror_lower(lower: Tensor) -> Tensor:
    """Copy the lower triangle to the upper, in place and a band at a time: the matrix may take gigabytes."""
    for first in range(0, len(lower), _STRIP):
        end = first + _STRIP
        lower[first:end, end:] = lower[end:, first:end].T
    return lower


_Result = TypeVar("_Result")

WIDEST_EIGH = 23_000  # cuSOLVER counts its workspace, over 4 n², in 32 bits. It is reported to fail from about 25,000.


def or_on_cpu(operation: Callable[[torch.device], _Result], device: torch.device) -> _Result:
    """Run an operation on a device, and again on the CPU if the device refuses it or has no room."""
    try:
        return operation(device)
    except RuntimeError as error:
        refused = isinstance(error, NotImplementedError) or "cusolver" in str(error).lower()
        if not (refused or is_oom(error)):
            raise
    return operation(memory.CPU)


def first_factor(decompose: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> Tensor:
    """Return the first factor of a QR or singular value decomposition. MPS has neither, so it uses the CPU."""
    home = memory.CPU if matrix.is_mps else matrix.device
    return or_on_cpu(lambda device: decompose(matrix.to(device))[0], home).to(matrix)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return a covariance's eigenvalues, in ascending order, and its eigenvectors."""
    home = memory.CPU if len(matrix) > WIDEST_EIGH or matrix.is_mps else matrix.device
    try:
        values, vectors = or_on_cpu(lambda device: torch.linalg.eigh(matrix.to(device)), home)
    except torch.linalg.LinAlgError:  # Many equal eigenvalues can stall float32.
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
    return values.clamp(min=0).to(matrix), vectors.to(matrix)
