"""The default editor: training the low-rank update directly, in rounds, until the caller finds every answer exact.

The first rounds train with augmentation (quantisation, pruning, noise and scaling) and a KL regulariser. If they fail,
fallback rounds train on the answers alone. The fallback still preserves ordinary activations, but drops the KL term.
"""

import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, cycle, islice, zip_longest

import torch
from torch import Tensor

from ..engine import memory
from ..engine.batches import Batch, Example
from ..engine.precision import Precision
from ..engine.recording import PrefixCache
from ..engine.runner import Runner
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.projections import as_inputs_first
from . import subspace
from .covariance import Covariance
from .hyperparameters import Hyperparameters, Margins, Schedule
from .objective import Objective
from .optimiser import LowRankOptimiser, activations_of
from .perturbations import FakeQuantiser
from .retain_set import KLRegulariser, RetainSet
from .statistics import Statistics
from .subspace import Update

View = Sequence[Sequence[Example]]
"""The examples of one step: for each job, its questions in one context."""


@dataclass(frozen=True, repr=False)
class EditProblem:
    """The examples to learn, and what the update must leave alone."""

    views: Sequence[View]
    required: View  # The examples just as verification will ask them.
    preserved: Covariance  # Of activations that should not move the update's output.
    answer_tokens: Sequence[int]  # The tokens that answers are spelled with.
    retain: RetainSet
    prefixes: PrefixCache | None = None  # Recorded prompts, if other problems share them.
    after_thoughts: View = ()  # The required examples after written thoughts, for the fallback.

    def metric_factor(self, statistics: Statistics, ridge: float, shrinkage: float = 0.0) -> Tensor:
        """Return the Cholesky factor of C + εI plus the covariances of all preserved activations."""
        more = [
            one for one in (self.preserved, self.retain.covariance, self.retain.image_covariance) if one is not None
        ]
        return subspace.metric_factor(statistics, more, ridge, shrinkage)


_ROBUST_RANK_FLOOR = 1e-4  # In the working precision, directions weaker than this are rounding noise.


def _record_views(
    runner: Runner, precision: Precision, problem: EditProblem, hparams: Hyperparameters
) -> list[list[Batch]]:
    """Run each view up to the edit, under the kind of perturbation that it will be trained with."""
    views = problem.views
    kinds = len(hparams.perturbations)
    rng = random.Random(0)
    recorded = []
    for turn in range(math.ceil(len(views) / kinds) * kinds):
        perturb = hparams.perturbations[turn % kinds][0](rng)
        prefixes = None if problem.prefixes is None else problem.prefixes.setdefault(perturb, {})
        with precision.applied(perturb):
            recorded.append(list(runner.batches(*views[turn % len(views)], prefixes=prefixes)))
    return recorded


class RobustSolver:
    """Trains the update with augmentation and the KL regulariser."""

    def __init__(
        self,
        runner: Runner,
        statistics: Statistics,
        problem: EditProblem,
        hparams: Hyperparameters,
        progress: Progress = silent,
    ) -> None:
        self._runner = runner
        self._statistics = statistics
        self._erasure = max(hparams.erasures)
        self._generator = torch.Generator(runner.target.device).manual_seed(0)
        self._precision = Precision(runner.target.model)
        self._rng = random.Random(1)
        self._uses = Counter[int]()
        self._objective = Objective(runner, problem.answer_tokens)
        progress("Caching activations", 0, 1)
        self._recorded = _record_views(runner, self._precision, problem, hparams)
        self._turns = cycle(range(len(self._recorded)))
        self._kl_turns = count()
        progress("Caching activations", 1, 1)
        progress("Factorising", 0, 1)
        memory.release(runner.target)
        factor = problem.metric_factor(statistics, hparams.ridge, hparams.shrinkage)
        memory.release(runner.target)
        jobs = range(len(problem.views[0]))
        bases = [subspace.basis(self._activations(job), factor, _ROBUST_RANK_FLOOR) for job in jobs]
        del factor  # It is the largest thing that marking holds.
        self._optimiser = LowRankOptimiser(statistics, bases, questions=len(problem.views[0][0]))
        progress("Factorising", 1, 1)
        progress("Caching activations", 0, 1)
        with self._precision.applied():
            groups = problem.retain.kl_groups[: math.ceil(hparams.steps / hparams.kl_every)]
            regulariser = partial(KLRegulariser, runner, answer_tokens=problem.answer_tokens)
            self._kl_groups = [[regulariser(batch) for batch in runner.collate(group)] for group in groups]
        progress("Caching activations", 1, 1)

    def round(self, hparams: Hyperparameters, progress: Progress = silent, plain_examples: View = ()) -> list[Update]:
        """Run one round, from where the last one ended. Some steps train on `plain_examples`, with no perturbation."""
        with self._precision.applied():
            plain = list(self._runner.batches(*plain_examples))
        return self._optimiser.round(hparams, self._activations, partial(self._backward, hparams, plain), progress)

    def _activations(self, job: int) -> Tensor:
        """Return the activations that a job's update must be able to respond to, also after a null-space erasure."""
        parts = activations_of((batch for view in self._recorded for batch in view), job)
        if self._erasure:
            strongest = self._statistics.strongest(1 - self._erasure)
            parts.append(parts[0] @ strongest @ strongest.T)
        return torch.cat(parts)

    def _backward(self, hparams: Hyperparameters, plain: list[Batch], step: int, leaves: list[Tensor]) -> Tensor:
        """Compute one step's gradients on the next view, under fresh augmentation, and return the answers' loss."""
        memory.release(self._runner.target)
        if plain and hparams.plain_steps[step % len(hparams.plain_steps)]:
            batches = plain
            perturb = None
            scale = 1.0
            erasure = 0.0
        else:
            turn = next(self._turns)
            sampler, surviving = hparams.perturbations[turn % len(hparams.perturbations)]
            batches = self._recorded[turn]
            perturb = sampler(self._rng)
            if isinstance(perturb, FakeQuantiser) and self._uses[turn] >= hparams.requantise_every:
                self._uses[turn] = 0
                with self._precision.applied(perturb):
                    for batch in batches:
                        self._runner.record(batch)
            self._uses[turn] += 1
            scale = hparams.scales[step % len(hparams.scales)] * surviving
            erasure = hparams.erasures[step % len(hparams.erasures)]
        total = leaves[0].new_zeros(())
        with self._precision.applied(perturb), torch.enable_grad():
            for batch in batches:
                change = self._change(batch, leaves, scale, erasure, hparams.noise)
                loss = self._objective.loss(batch, change, hparams.margins, step % hparams.full_vocabulary_every == 0)
                loss.backward()
                total += loss.detach()
        if self._kl_groups and (hparams.steps - 1 - step) % hparams.kl_every == 0:
            group = self._kl_groups[next(self._kl_turns) % len(self._kl_groups)]
            self._kl_backward(group, leaves, hparams.kl_weight * hparams.kl_every)
        return total

    def _kl_backward(self, group: list[KLRegulariser], leaves: list[Tensor], weight: float) -> None:
        with self._precision.applied(), torch.enable_grad():
            for regulariser in group:
                for basis, leaf in zip(self._optimiser.bases, leaves, strict=True):
                    change = regulariser.batch.activations.float() @ basis @ leaf @ self._optimiser.output
                    (weight * regulariser.loss(change)).backward()

    def _change(self, batch: Batch, leaves: list[Tensor], scale: float, erasure: float, noise: float) -> Tensor:
        """Return the change to the projection's output: the scaled update, with noise and any erasure."""
        target = self._runner.target
        activations = batch.activations.float()
        shift = self._noise(batch.outputs, batch.valid, noise)
        if erasure:
            strongest = self._statistics.strongest(1 - erasure)
            left = activations @ strongest @ strongest.T
            matrix = as_inputs_first(target.module, weights.read_base_weight(target.model, target.name))
            shift += (left - activations) @ matrix.to(left)
            activations = left
        activations = activations + self._noise(activations, batch.valid, noise)
        return (scale * self._optimiser.change(batch, activations, leaves) + shift) * batch.valid[:, None]

    def _noise(self, like: Tensor, valid: Tensor, level: float) -> Tensor:
        """Draw Gaussian noise whose RMS is `level` times that of a tensor's valid rows."""
        noise = torch.randn(like.shape, device=like.device, generator=self._generator)
        power = torch.where(valid, like.float().square().mean(-1), 0).sum() / valid.sum()
        return noise.mul_(level * power.sqrt())


def _robust_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, hparams: Hyperparameters, progress: Progress
) -> Iterator[list[Update]]:
    """Yield the updates after a full round, and then after each short retry."""
    solver = RobustSolver(runner, statistics, problem, hparams, progress)
    yield solver.round(hparams, progress, plain_examples=problem.required if any(hparams.plain_steps) else ())
    for failures in count(1):
        yield solver.round(hparams.for_retry(failures), progress, plain_examples=problem.required)


_FALLBACK_RIDGE = 0.1
_FALLBACK_RANK_FLOOR = 1e-6  # Directions weaker than this are rounding noise.
_NO_MARGINS = Margins(over_numbers=0, over_words=0, first_token=0, preamble=0, ending=1)


def _fallback_schedule(failed: Schedule, failures: int) -> Schedule:
    """Return longer, less damped steps after each failure."""
    rate = 2 * 3**failures * failed.rate
    damping = 1e-3 / 20**failures
    return Schedule(steps=3 * failed.steps // 2, rate=rate, decay=0.005, loss_goal=1, damping=damping, rank=failed.rank)


def _fallback_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, failed: Schedule, progress: Progress
) -> Iterator[list[Update]]:
    """Start again from zero, with no augmentation and in the weights' own precision.

    `failed` is the robust schedule.
    """
    precision = Precision(runner.target.model, lossless=True)
    objective = Objective(runner, problem.answer_tokens)
    jobs = [[*own, *more] for own, more in zip_longest(problem.required, problem.after_thoughts, fillvalue=())]
    with precision.applied():
        batches = list(runner.batches(*jobs))
    factor = problem.metric_factor(statistics, _FALLBACK_RIDGE)

    def activations(job: int) -> Tensor:
        return torch.cat(activations_of(batches, job))

    bases = [subspace.basis(activations(job), factor, _FALLBACK_RANK_FLOOR) for job in range(len(jobs))]
    del factor  # It is as large as the statistics, and a generator would keep it.
    optimiser = LowRankOptimiser(statistics, bases, questions=len(jobs[0]))

    def backward(step: int, leaves: list[Tensor]) -> Tensor:
        total = leaves[0].new_zeros(())
        with precision.applied(), torch.enable_grad():
            for batch in batches:
                change = optimiser.change(batch, batch.activations.float(), leaves) * batch.valid[:, None]
                loss = objective.loss(batch, change, _NO_MARGINS, full_vocabulary=True)
                loss.backward()
                total += loss.detach()
        return total

    for failures in count():
        yield optimiser.round(_fallback_schedule(failed, failures), activations, backward, progress)


FALLBACK_ROUNDS = 3


def solve_in_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, hparams: Hyperparameters, progress: Progress = silent
) -> Iterator[list[Update]]:
    """Yield each round's updates, one for each job, until the caller has one that works.

    The model's weights must be the original ones whenever a round runs.
    """
    # Neither iterator gets a name, so the first one's recordings are freed before the second's are made.
    yield from islice(_robust_rounds(runner, statistics, problem, hparams, progress), hparams.robust_rounds)
    yield from islice(_fallback_rounds(runner, statistics, problem, hparams, progress), FALLBACK_ROUNDS)
