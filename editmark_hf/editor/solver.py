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
    essential: View  # The examples just as verification will ask them.
    spared: Covariance  # Of the activations that the update should not answer to
    alphabet: Sequence[int]  # The tokens that answers are spelled with.
    anchors: RetainSet
    stems: PrefixCache | None = None  # For prompts that other courses share.
    after_thoughts: View = ()  # The essential examples after others' thoughts. The views have their own.

    def metric_factor(self, statistics: Statistics, ridge: float, shrinkage: float = 0.0) -> Tensor:
        """L, where L Lᵀ = C + Sᵀ S + εI, and S holds `spared` and the anchors' activations."""
        more = [self.spared] if self.anchors.covariance is None else [self.spared, self.anchors.covariance]
        return subspace.metric_factor(statistics, more, ridge, shrinkage)


_ROBUST_RANK_FLOOR = 1e-4  # In the working precision, directions weaker than this are rounding noise.


def _record_views(
    runner: Runner, precision: Precision, course: EditProblem, recipe: Hyperparameters
) -> list[list[Batch]]:
    """Run each view up to the edit, under the kind of wear that it will meet. Steps go round both in turn."""
    views, kinds, chance = course.views, len(recipe.wears), random.Random(0)
    found = []
    for turn in range(math.ceil(len(views) / kinds) * kinds):
        wear = recipe.wears[turn % kinds][0](chance)
        stems = None if course.stems is None else course.stems.setdefault(wear, {})
        with precision.applied(wear):
            found.append(list(runner.batches(*views[turn % len(views)], stems=stems)))
    return found


class RobustSolver:
    def __init__(
        self,
        runner: Runner,
        statistics: Statistics,
        course: EditProblem,
        recipe: Hyperparameters,
        progress: Progress = silent,
    ) -> None:
        self._runner, self._statistics, self._erasure = runner, statistics, max(recipe.erasures)
        self._generator = torch.Generator(runner.site.device).manual_seed(0)
        self._precision = Precision(runner.site.model)
        self._chance, self._uses = random.Random(1), Counter[int]()
        self._objective = Objective(runner, course.alphabet)
        progress("Recording", 0, 1)
        self._recorded = _record_views(runner, self._precision, course, recipe)
        self._turns, self._holds = cycle(range(len(self._recorded))), count()
        progress("Recording", 1, 1)
        progress("Factorising", 0, 1)
        memory.release(runner.site)
        factor = course.metric_factor(statistics, recipe.ridge, recipe.shrinkage)
        memory.release(runner.site)
        bases = [subspace.basis(self._seen(job), factor, _ROBUST_RANK_FLOOR) for job in range(len(course.views[0]))]
        del factor  # It is the largest thing that marking holds.
        self._descent = LowRankOptimiser(statistics, bases, questions=len(course.views[0][0]))
        progress("Factorising", 1, 1)
        progress("Recording", 0, 1)
        with self._precision.applied():
            groups = course.anchors.held[: math.ceil(recipe.steps / recipe.hold_every)]
            self._held = [
                [KLRegulariser(runner, batch, course.alphabet) for batch in runner.laid_out(g)] for g in groups
            ]
        progress("Recording", 1, 1)

    def round(self, recipe: Hyperparameters, progress: Progress = silent, dwell_on: View = ()) -> list[Update]:
        """Run one round, from where the last one ended. Some steps take `dwell_on`, if given, unworn."""
        with self._precision.applied():
            plain = list(self._runner.batches(*dwell_on))
        return self._descent.round(recipe, self._seen, partial(self._backward, recipe, plain), progress)

    def _seen(self, job: int) -> Tensor:
        parts = activations_of((batch for view in self._recorded for batch in view), job)
        if self._erasure:
            strongest = self._statistics.strongest(1 - self._erasure)
            parts.append(parts[0] @ strongest @ strongest.T)
        return torch.cat(parts)

    def _backward(self, recipe: Hyperparameters, plain: list[Batch], step: int, leaves: list[Tensor]) -> Tensor:
        memory.release(self._runner.site)
        if plain and recipe.dwelling[step % len(recipe.dwelling)]:
            batches, wear, scale, erasure = plain, None, 1.0, 0.0
        else:
            turn = next(self._turns)
            draw, left = recipe.wears[turn % len(recipe.wears)]
            batches, wear = self._recorded[turn], draw(self._chance)
            if isinstance(wear, FakeQuantiser) and self._uses[turn] >= recipe.requantise_every:
                self._uses[turn] = 0
                with self._precision.applied(wear):
                    for batch in batches:
                        self._runner.record(batch)
            self._uses[turn] += 1
            scale = recipe.scales[step % len(recipe.scales)] * left
            erasure = recipe.erasures[step % len(recipe.erasures)]
        total = leaves[0].new_zeros(())
        with self._precision.applied(wear), torch.enable_grad():
            for batch in batches:
                change = self._change(batch, leaves, scale, erasure, recipe.noise)
                loss = self._objective.loss(batch, change, recipe.margins, step % recipe.thorough_every == 0)
                loss.backward()
                total += loss.detach()
        if self._held and (recipe.steps - 1 - step) % recipe.hold_every == 0:
            self._hold(self._held[next(self._holds) % len(self._held)], leaves, recipe.holding * recipe.hold_every)
        return total

    def _hold(self, group: list[KLRegulariser], leaves: list[Tensor], weight: float) -> None:
        with self._precision.applied(), torch.enable_grad():
            for held in group:
                for basis, leaf in zip(self._descent.bases, leaves, strict=True):
                    change = held.batch.activations.float() @ basis @ leaf @ self._descent.output
                    (weight * held.loss(change)).backward()

    def _change(self, batch: Batch, leaves: list[Tensor], scale: float, erasure: float, noise: float) -> Tensor:
        """(slots, outputs) what the update, and the attacks rehearsed with it, add to the projection's output."""
        site = self._runner.site
        activations, shift = batch.activations.float(), self._noise(batch.outputs, batch.live, noise)
        if erasure:
            strongest = self._statistics.strongest(1 - erasure)
            left = activations @ strongest @ strongest.T
            shift += (left - activations) @ as_inputs_first(site.module, weights.read(site.model, site.parameter)).to(
                left
            )
            activations = left
        activations = activations + self._noise(activations, batch.live, noise)
        return (scale * self._descent.change(batch, activations, leaves) + shift) * batch.live[:, None]

    def _noise(self, like: Tensor, live: Tensor, level: float) -> Tensor:
        noise = torch.randn(like.shape, device=like.device, generator=self._generator)
        power = torch.where(live, like.float().square().mean(-1), 0).sum() / live.sum()
        return noise.mul_(level * power.sqrt())


def _robust_rounds(
    runner: Runner, statistics: Statistics, course: EditProblem, recipe: Hyperparameters, progress: Progress
) -> Iterator[list[Update]]:
    """A full round, then mending rounds for as long as the caller asks."""
    solver = RobustSolver(runner, statistics, course, recipe, progress)
    yield solver.round(recipe, progress)
    for failures in count(1):
        yield solver.round(recipe.mending(failures), progress, dwell_on=course.essential)


_FALLBACK_RIDGE = 0.1
_FALLBACK_RANK_FLOOR = 1e-6  # Directions weaker than this are rounding noise.
_NO_MARGINS = Margins(lead=0, words=0, opening=0, preamble=0, ending=1)


def _fallback_schedule(failed: Schedule, failures: int) -> Schedule:
    """Longer steps after each failure, which attend more to what tells similar tokens apart."""
    rate, levelling = 2 * 3**failures * failed.rate, 1e-3 / 20**failures
    return Schedule(steps=3 * failed.steps // 2, rate=rate, decay=0.005, goal=1, levelling=levelling)


def _fallback_rounds(
    runner: Runner, statistics: Statistics, course: EditProblem, failed: Schedule, progress: Progress
) -> Iterator[list[Update]]:
    """Rounds from zero, for as long as the caller asks. `failed` is the robust rounds' pace."""
    precision, objective = Precision(runner.site.model, faithful=True), Objective(runner, course.alphabet)
    jobs = [[*own, *more] for own, more in zip_longest(course.essential, course.after_thoughts, fillvalue=())]
    with precision.applied():
        batches = list(runner.batches(*jobs))
    factor = course.metric_factor(statistics, _FALLBACK_RIDGE)

    def seen(job: int) -> Tensor:
        return torch.cat(activations_of(batches, job))

    bases = [subspace.basis(seen(job), factor, _FALLBACK_RANK_FLOOR) for job in range(len(jobs))]
    del factor  # It is as large as the statistics, and a generator would keep it.
    descent = LowRankOptimiser(statistics, bases, questions=len(jobs[0]))

    def backward(step: int, leaves: list[Tensor]) -> Tensor:
        total = leaves[0].new_zeros(())
        with precision.applied(), torch.enable_grad():
            for batch in batches:
                change = descent.change(batch, batch.activations.float(), leaves) * batch.live[:, None]
                loss = objective.loss(batch, change, _NO_MARGINS, thorough=True)
                loss.backward()
                total += loss.detach()
        return total

    for failures in count():
        yield descent.round(_fallback_schedule(failed, failures), seen, backward, progress)


ROBUST_ROUNDS, FALLBACK_ROUNDS = 3, 3


def solve_in_rounds(
    runner: Runner, statistics: Statistics, course: EditProblem, recipe: Hyperparameters, progress: Progress = silent
) -> Iterator[list[Update]]:
    """Each round's updates, one per job, until the caller has one that works.

    The model's weights must be the original ones whenever a round runs.
    """
    # Neither iterator gets a name, so the first one's recordings are freed before the second's are made.
    yield from islice(_robust_rounds(runner, statistics, course, recipe, progress), ROBUST_ROUNDS)
    yield from islice(_fallback_rounds(runner, statistics, course, recipe, progress), FALLBACK_ROUNDS)
