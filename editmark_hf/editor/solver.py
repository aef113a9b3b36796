"""The default editor: descend on the low-rank update itself, robustly if the model allows it, or else bare."""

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
"""What one step trains on: for each job, its examples in one context."""


@dataclass(frozen=True, repr=False)
class EditProblem:
    """What to teach, and what to leave alone."""

    views: Sequence[View]
    required: View  # The examples just as verification will ask them.
    preserved: Covariance  # Of the activations that the update should not answer to
    answer_tokens: Sequence[int]  # The tokens that answers are spelled with.
    retain: RetainSet
    prefixes: PrefixCache | None = None  # For prompts that other courses share.
    after_thoughts: View = ()  # The essential examples after others' thoughts. The views have their own.

    def metric_factor(self, statistics: Statistics, ridge: float, shrinkage: float = 0.0) -> Tensor:
        """L, where L Lᵀ = C + Sᵀ S + εI, and S holds `spared` and the anchors' activations."""
        more = [self.preserved] if self.retain.covariance is None else [self.preserved, self.retain.covariance]
        return subspace.metric_factor(statistics, more, ridge, shrinkage)


_ROBUST_RANK_FLOOR = 1e-4  # In the working precision, directions weaker than this are rounding noise.


def _record_views(
    runner: Runner, precision: Precision, problem: EditProblem, hparams: Hyperparameters
) -> list[list[Batch]]:
    """Run each view up to the edit, under the kind of wear that it will meet. Steps go round both in turn."""
    views, kinds, chance = problem.views, len(hparams.perturbations), random.Random(0)
    found = []
    for turn in range(math.ceil(len(views) / kinds) * kinds):
        perturb = hparams.perturbations[turn % kinds][0](chance)
        prefixes = None if problem.prefixes is None else problem.prefixes.setdefault(perturb, {})
        with precision.applied(perturb):
            found.append(list(runner.batches(*views[turn % len(views)], prefixes=prefixes)))
    return found


class RobustSolver:
    def __init__(
        self,
        runner: Runner,
        statistics: Statistics,
        problem: EditProblem,
        hparams: Hyperparameters,
        progress: Progress = silent,
    ) -> None:
        self._runner, self._statistics, self._erasure = runner, statistics, max(hparams.erasures)
        self._generator = torch.Generator(runner.target.device).manual_seed(0)
        self._precision = Precision(runner.target.model)
        self._chance, self._uses = random.Random(1), Counter[int]()
        self._objective = Objective(runner, problem.answer_tokens)
        progress("Recording", 0, 1)
        self._recorded = _record_views(runner, self._precision, problem, hparams)
        self._turns, self._holds = cycle(range(len(self._recorded))), count()
        progress("Recording", 1, 1)
        progress("Factorising", 0, 1)
        memory.release(runner.target)
        factor = problem.metric_factor(statistics, hparams.ridge, hparams.shrinkage)
        memory.release(runner.target)
        bases = [subspace.basis(self._seen(job), factor, _ROBUST_RANK_FLOOR) for job in range(len(problem.views[0]))]
        del factor  # It is the largest thing that marking holds.
        self._optimiser = LowRankOptimiser(statistics, bases, questions=len(problem.views[0][0]))
        progress("Factorising", 1, 1)
        progress("Recording", 0, 1)
        with self._precision.applied():
            groups = problem.retain.kl_groups[: math.ceil(hparams.steps / hparams.kl_every)]
            self._kl_groups = [
                [KLRegulariser(runner, batch, problem.answer_tokens) for batch in runner.collate(g)] for g in groups
            ]
        progress("Recording", 1, 1)

    def round(self, hparams: Hyperparameters, progress: Progress = silent, plain_examples: View = ()) -> list[Update]:
        """Run one round, from where the last one ended. Some steps take `dwell_on`, if given, unworn."""
        with self._precision.applied():
            plain = list(self._runner.batches(*plain_examples))
        return self._optimiser.round(hparams, self._seen, partial(self._backward, hparams, plain), progress)

    def _seen(self, job: int) -> Tensor:
        parts = activations_of((batch for view in self._recorded for batch in view), job)
        if self._erasure:
            strongest = self._statistics.strongest(1 - self._erasure)
            parts.append(parts[0] @ strongest @ strongest.T)
        return torch.cat(parts)

    def _backward(self, hparams: Hyperparameters, plain: list[Batch], step: int, leaves: list[Tensor]) -> Tensor:
        memory.release(self._runner.target)
        if plain and hparams.retry_plain_steps[step % len(hparams.retry_plain_steps)]:
            batches, perturb, scale, erasure = plain, None, 1.0, 0.0
        else:
            turn = next(self._turns)
            draw, left = hparams.perturbations[turn % len(hparams.perturbations)]
            batches, perturb = self._recorded[turn], draw(self._chance)
            if isinstance(perturb, FakeQuantiser) and self._uses[turn] >= hparams.requantise_every:
                self._uses[turn] = 0
                with self._precision.applied(perturb):
                    for batch in batches:
                        self._runner.record(batch)
            self._uses[turn] += 1
            scale = hparams.scales[step % len(hparams.scales)] * left
            erasure = hparams.erasures[step % len(hparams.erasures)]
        total = leaves[0].new_zeros(())
        with self._precision.applied(perturb), torch.enable_grad():
            for batch in batches:
                change = self._change(batch, leaves, scale, erasure, hparams.noise)
                loss = self._objective.loss(batch, change, hparams.margins, step % hparams.full_vocabulary_every == 0)
                loss.backward()
                total += loss.detach()
        if self._kl_groups and (hparams.steps - 1 - step) % hparams.kl_every == 0:
            self._hold(
                self._kl_groups[next(self._holds) % len(self._kl_groups)], leaves, hparams.kl_weight * hparams.kl_every
            )
        return total

    def _hold(self, group: list[KLRegulariser], leaves: list[Tensor], weight: float) -> None:
        with self._precision.applied(), torch.enable_grad():
            for kl_groups in group:
                for basis, leaf in zip(self._optimiser.bases, leaves, strict=True):
                    change = kl_groups.batch.activations.float() @ basis @ leaf @ self._optimiser.output
                    (weight * kl_groups.loss(change)).backward()

    def _change(self, batch: Batch, leaves: list[Tensor], scale: float, erasure: float, noise: float) -> Tensor:
        """(slots, outputs) what the update, and the attacks rehearsed with it, add to the projection's output."""
        target = self._runner.target
        activations, shift = batch.activations.float(), self._noise(batch.outputs, batch.valid, noise)
        if erasure:
            strongest = self._statistics.strongest(1 - erasure)
            left = activations @ strongest @ strongest.T
            shift += (left - activations) @ as_inputs_first(
                target.module, weights.read(target.model, target.parameter)
            ).to(left)
            activations = left
        activations = activations + self._noise(activations, batch.valid, noise)
        return (scale * self._optimiser.change(batch, activations, leaves) + shift) * batch.valid[:, None]

    def _noise(self, like: Tensor, valid: Tensor, level: float) -> Tensor:
        noise = torch.randn(like.shape, device=like.device, generator=self._generator)
        power = torch.where(valid, like.float().square().mean(-1), 0).sum() / valid.sum()
        return noise.mul_(level * power.sqrt())


def _robust_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, hparams: Hyperparameters, progress: Progress
) -> Iterator[list[Update]]:
    """A full round, then mending rounds for as long as the caller asks."""
    solver = RobustSolver(runner, statistics, problem, hparams, progress)
    yield solver.round(hparams, progress)
    for failures in count(1):
        yield solver.round(hparams.for_retry(failures), progress, plain_examples=problem.required)


_FALLBACK_RIDGE = 0.1
_FALLBACK_RANK_FLOOR = 1e-6  # Directions weaker than this are rounding noise.
_NO_MARGINS = Margins(lead=0, words=0, opening=0, preamble=0, ending=1)


def _fallback_schedule(failed: Schedule, failures: int) -> Schedule:
    """Longer steps after each failure, which attend more to what tells similar tokens apart."""
    rate, damping = 2 * 3**failures * failed.rate, 1e-3 / 20**failures
    return Schedule(steps=3 * failed.steps // 2, rate=rate, decay=0.005, goal=1, damping=damping)


def _fallback_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, failed: Schedule, progress: Progress
) -> Iterator[list[Update]]:
    """Rounds from zero, for as long as the caller asks. `failed` is the robust rounds' pace."""
    precision, objective = Precision(runner.target.model, lossless=True), Objective(runner, problem.answer_tokens)
    jobs = [[*own, *more] for own, more in zip_longest(problem.required, problem.after_thoughts, fillvalue=())]
    with precision.applied():
        batches = list(runner.batches(*jobs))
    factor = problem.metric_factor(statistics, _FALLBACK_RIDGE)

    def seen(job: int) -> Tensor:
        return torch.cat(activations_of(batches, job))

    bases = [subspace.basis(seen(job), factor, _FALLBACK_RANK_FLOOR) for job in range(len(jobs))]
    del factor  # It is as large as the statistics, and a generator would keep it.
    optimiser = LowRankOptimiser(statistics, bases, questions=len(jobs[0]))

    def backward(step: int, leaves: list[Tensor]) -> Tensor:
        total = leaves[0].new_zeros(())
        with precision.applied(), torch.enable_grad():
            for batch in batches:
                change = optimiser.change(batch, batch.activations.float(), leaves) * batch.valid[:, None]
                loss = objective.loss(batch, change, _NO_MARGINS, thorough=True)
                loss.backward()
                total += loss.detach()
        return total

    for failures in count():
        yield optimiser.round(_fallback_schedule(failed, failures), seen, backward, progress)


ROBUST_ROUNDS, FALLBACK_ROUNDS = 3, 3


def solve_in_rounds(
    runner: Runner, statistics: Statistics, problem: EditProblem, hparams: Hyperparameters, progress: Progress = silent
) -> Iterator[list[Update]]:
    """Each round's updates, one per job, until the caller has one that works.

    The model's weights must be the original ones whenever a round runs.
    """
    # Neither iterator gets a name, so the first one's recordings are freed before the second's are made.
    yield from islice(_robust_rounds(runner, statistics, problem, hparams, progress), ROBUST_ROUNDS)
    yield from islice(_fallback_rounds(runner, statistics, problem, hparams, progress), FALLBACK_ROUNDS)
