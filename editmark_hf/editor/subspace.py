"""Coordinates for a low-rank update, in which length is damage.

    ΔW = A · D · O        A: (inputs, rank)    D: (rank, outputs)    O: (outputs, outputs)

A spans (C + εI)⁻¹ Kᵀ for the activations K at every position of question and answer, and is orthonormal under
C + εI. O does the same for G. So ½‖D‖² estimates the KL on ordinary text, a plain gradient step on D is the natural
gradient, and one step size suits every model.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..models import memory
from .linalg import eigh, or_on_cpu
from .statistics import Statistics

_MAX_RANK = 6144
_COPIED_ROWS = 2048
_OUTPUT_RIDGE = 0.5  # As a share of G's mean eigenvalue. A small sample makes its weak directions look free.


@dataclass(frozen=True, repr=False)
class Update:
    """ΔW = left @ right, as (inputs, outputs)."""

    left: Tensor
    right: Tensor

    def dense(self) -> Tensor:
        return self.left.float() @ self.right.float()

    def truncated(self, rank: int) -> "Update":
        """The nearest update of at most this rank, as the statistics measure distance."""
        if len(self.right) <= rank:
            return self
        axes = torch.linalg.svd(self.right, full_matrices=False)[0][:, :rank]
        return Update(self.left @ axes, axes.T @ self.right)


def metric_device(statistics: Statistics) -> torch.device:
    """Whichever has room: for the metric, for its factor, and for `basis` to work."""
    width = len(statistics.inputs)
    return memory.roomy(statistics.devices, 8 * width * (width + 2 * _MAX_RANK))


def metric_factor(statistics: Statistics, metric: Tensor, ridge: float) -> Tensor:
    """L, where L Lᵀ = `metric` + C + εI. Only the lower triangle is read, and `metric` is overwritten."""
    for rows, more in zip(metric.split(_COPIED_ROWS), statistics.inputs.split(_COPIED_ROWS), strict=True):
        rows.add_(more.to(rows))
    for _ in range(6):
        metric.diagonal().add_((ridge * statistics.typical_input).to(metric))
        factor, failed = or_on_cpu(torch.linalg.cholesky_ex, metric)
        if not failed:
            return factor
        ridge *= 10  # Rounding around massive activations outweighed ε.
    raise EditMarkError("The model's activations are not finite. Load it in bfloat16 or float32.")


def basis(activations: Tensor, factor: Tensor, floor: float) -> Tensor:
    """A, found in the dual space, which is as small as the number of tokens."""
    home = activations.device
    activations = activations[:_MAX_RANK].to(factor)  # The first views hold every question already.
    if len(activations) >= len(factor):  # They span everything.
        span = torch.eye(len(factor), device=factor.device)
    else:
        whitened = torch.linalg.solve_triangular(factor, activations.T, upper=False)
        values, axes = eigh(whitened.T @ whitened)
        kept = values > floor * values[-1]
        span = whitened @ (axes[:, kept] * values[kept].rsqrt())
    return torch.linalg.solve_triangular(factor.T, span, upper=True).to(home)


def output_map(statistics: Statistics) -> Tensor:
    """O, scaled so that a unit row of D costs the same on average as it would under G itself."""
    values, vectors = statistics.output_values, statistics.output_vectors
    weight = values / values.mean() + _OUTPUT_RIDGE
    return (vectors * (weight * (values / weight).mean()).rsqrt()) @ vectors.T
