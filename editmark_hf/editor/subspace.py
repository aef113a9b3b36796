"""The subspace of a low-rank update, in coordinates where its norm estimates the damage to the model.

    ΔW = A · D · O        A: (inputs, rank)    D: (rank, outputs)    O: (outputs, outputs)

A spans (C + εI)⁻¹ Kᵀ for the activations K at every position of question and answer, and is orthonormal under
C + εI. O does the same for G. So ½‖D‖² estimates the KL on ordinary text, a plain gradient step on D is the natural
gradient, and one step size suits every model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..engine import memory
from ..errors import EditMarkError
from .covariance import Covariance
from .linalg import eigh, first_factor, or_on_cpu
from .statistics import Statistics

_MAX_RANK = 6144
_OUTPUT_RIDGE = 0.5  # As a share of G's mean eigenvalue. A small sample makes its weak directions look free.


@dataclass(frozen=True, repr=False)
class Update:
    """A low-rank update ΔW = left @ right, as (inputs, outputs)."""

    left: Tensor
    right: Tensor

    def dense(self) -> Tensor:
        return self.left.float() @ self.right.float()

    def balanced(self) -> "Update":
        """Return the same update, with each column of `left` as long as its row of `right`."""
        balance = (self.right.norm(dim=1) / self.left.norm(dim=0)).sqrt().nan_to_num(1, 1, 1).clamp(min=1e-20)
        return Update(self.left * balance, self.right / balance[:, None])

    def truncated(self, rank: int) -> "Update":
        """Return the nearest update of at most this rank, as the statistics measure distance."""
        if len(self.right) <= rank:
            return self
        axes = first_factor(partial(torch.linalg.svd, full_matrices=False), self.right)[:, :rank]
        return Update(self.left @ axes, axes.T @ self.right)


def metric_factor(statistics: Statistics, more: Sequence[Covariance], ridge: float, shrinkage: float = 0.0) -> Tensor:
    """Return the Cholesky factor L, where L Lᵀ = C + `more` + εI, on whichever device has room for it and `basis`.

    `shrinkage` adds that share of the sum's own diagonal, so that directions which a small sample missed aren't free.
    """
    width = statistics.inputs.width

    def factorised(ridge: float, device: torch.device) -> Tensor | None:
        metric = torch.zeros(width, width, device=device)
        statistics.inputs.add_to(metric, 1 / statistics.tokens)
        for covariance in more:
            covariance.add_to(metric)
        metric.diagonal().mul_(1 + shrinkage).add_(ridge * float(statistics.typical_input))
        # The transpose has LAPACK's layout, so the factor takes the matrix's place rather than as much again.
        failed = torch.zeros((), dtype=torch.int32, device=device)
        torch.linalg.cholesky_ex(metric.T, upper=True, out=(metric.T, failed))
        return None if failed else metric

    device = memory.device_with_room(statistics.devices, 4 * width * (width + 4 * _MAX_RANK))
    for failures in range(6):  # Rounding around massive activations can outweigh ε.
        if (factor := or_on_cpu(partial(factorised, ridge * 10**failures), device)) is not None:
            return factor
    raise EditMarkError("The model's activations are not finite. Load it in bfloat16 or float32.")


def basis(activations: Tensor, factor: Tensor, floor: float) -> Tensor:
    """Return A for these activations. It is found in the dual space, which is as small as the number of tokens."""
    device = activations.device
    activations = activations[:_MAX_RANK].to(factor)  # The first views hold every question already.
    if len(activations) >= len(factor):  # They span everything.
        span = torch.eye(len(factor), device=factor.device)
    else:
        whitened = torch.linalg.solve_triangular(factor, activations.T, upper=False)
        del activations  # At 8B each of these matrices takes 0.2 GB.
        values, axes = eigh(whitened.T @ whitened)
        kept = values > floor * values[-1]
        axes = axes[:, kept].mul_(values[kept].rsqrt())
        span = whitened @ axes
        del whitened
    return torch.linalg.solve_triangular(factor.T, span, upper=True).to(device)


def output_map(statistics: Statistics) -> Tensor:
    """Return O, scaled so that a unit row of D costs the same on average as it would under G itself."""
    values = statistics.output_values
    vectors = statistics.output_vectors
    weight = values / values.mean() + _OUTPUT_RIDGE
    return (vectors * (weight * (values / weight).mean()).rsqrt()) @ vectors.T


def strongest_part(update: Update, rank: int, statistics: Statistics, preserved: Covariance | None) -> Update:
    """Return the part of an update, of this rank, whose loss would change the model's predictions most."""
    left, right = update.left.cpu(), update.right.cpu()
    inputs = statistics.inputs.along(left) / statistics.tokens + (preserved.along(left) if preserved else 0)
    values, axes = eigh(inputs)
    roots = values.clamp(min=1e-8 * float(values[-1]) + 1e-30).sqrt()
    whitened = (axes * roots).T @ right  # With left @ axes / roots, which is orthonormal under C.
    costs = whitened @ (statistics.output_vectors * statistics.output_values.sqrt()).cpu()
    kept = eigh(costs @ costs.T)[1].flip(1)[:, :rank]
    return Update((left @ (axes / roots) @ kept).to(update.left), (kept.T @ whitened).to(update.right))
