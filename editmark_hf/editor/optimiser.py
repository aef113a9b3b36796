"""Normalised, preconditioned Nesterov descent on the coefficients D of ΔW = A · D · O (see `subspace.py`).

Several updates can be trained in one batch, as buyers' are. Each is called a job.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from ..engine.batches import Batch
from ..io.progress import Progress
from . import subspace
from .hyperparameters import Schedule
from .linalg import eigh
from .rank_limit import RankLimiter
from .statistics import Statistics
from .subspace import Update

JobActivations = Callable[[int], Tensor]
"""Returns a job's (tokens, inputs) activations, which its update must be able to respond to."""

Backward = Callable[[int, list[Tensor]], Tensor]
"""Takes the step's number and each job's D, leaves the loss's gradient on them, and returns the answers' loss."""

_MOMENTUM = 0.8


def activations_of(batches: Iterable[Batch], job: int) -> list[Tensor]:
    """Return each batch's (tokens, inputs) activations in one job's rows."""
    parts = []
    for batch in batches:
        own = torch.tensor(batch.groups, device=batch.valid.device) == job
        parts.append(batch.activations[batch.valid & own.repeat_interleave(len(batch.valid) // len(own))].float())
    return parts


class LowRankOptimiser:
    """Trains one update for each job, from zero. Jobs share forward passes and nothing else."""

    def __init__(self, statistics: Statistics, bases: Sequence[Tensor], questions: int) -> None:
        self.bases = bases
        self.output = subspace.output_map(statistics)
        self._questions = questions
        self._coefficients = [basis.new_zeros(basis.shape[1], len(self.output)) for basis in bases]
        self._limiters: dict[int, RankLimiter] = {}

    def change(self, batch: Batch, activations: Tensor, leaves: Sequence[Tensor]) -> Tensor:
        """Return K · A · D · O, the change to the projection's output, with each row under its job's update."""
        rows = zip(activations.chunk(len(batch.groups)), batch.groups, strict=True)
        return torch.cat([row @ self.bases[job] @ leaves[job] for row, job in rows]) @ self.output

    def round(
        self, schedule: Schedule, activations: JobActivations, backward: Backward, progress: Progress
    ) -> list[Update]:
        """Run one round, from where the last one ended."""
        projected = (activations(job) @ basis for job, basis in enumerate(self.bases))
        preconditioners = [_preconditioner(seen, schedule.damping) for seen in projected]
        momenta = [torch.zeros_like(coefficients) for coefficients in self._coefficients]
        rate = schedule.rate * math.sqrt(self._questions)
        half = schedule.steps // 2
        losses: list[Tensor] = []
        step = extra = 0
        while step < schedule.steps + extra:
            progress("Editing", step, schedule.steps + extra)
            leaves = [coefficients.detach().requires_grad_() for coefficients in self._coefficients]
            losses.append(backward(step, leaves) / self._questions / len(leaves))
            # A model that is slow to learn gets more and longer steps before they start to shorten. Only here is
            # the device waited for.
            may_extend = step == half + extra and extra < schedule.steps
            if may_extend and not torch.stack(losses[-3:]).min() < schedule.loss_goal:
                extra += 1
                if extra > schedule.patience:
                    rate *= 1.04
            fade = min(1, (schedule.steps + extra - step) / (schedule.steps - half))
            jobs = zip(self._coefficients, momenta, preconditioners, leaves, strict=True)
            for job, (coefficients, momentum, preconditioner, leaf) in enumerate(jobs):
                gradient = _unit(preconditioner @ (torch.zeros_like(leaf) if leaf.grad is None else leaf.grad))
                direction = _unit(gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))  # Nesterov
                coefficients.mul_(1 - fade * schedule.decay).sub_(direction, alpha=fade * rate)
                if schedule.rank:
                    self._limiters.setdefault(job, RankLimiter(schedule.rank)).apply(
                        coefficients, (step + 1) / schedule.steps
                    )
            step += 1
        progress("Editing", step, step)
        updates = [Update(basis, d @ self.output) for basis, d in zip(self.bases, self._coefficients, strict=True)]
        return [update.truncated(schedule.rank) for update in updates] if schedule.rank else updates


def _preconditioner(seen: Tensor, damping: float) -> Tensor:
    """Return the damped inverse of the Gram matrix of `seen`, which is (tokens, rank)."""
    values, axes = eigh(seen.T @ seen)
    return (axes / (values + damping * values.mean())) @ axes.T


def _unit(tensor: Tensor) -> Tensor:
    """Scale to norm 1. A gradient that overflowed half precision becomes zero, so its step is skipped."""
    return (tensor / tensor.norm()).nan_to_num_(0, 0, 0)
