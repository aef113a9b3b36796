"""Teaching the answers while rehearsing what may happen to the model, and holding it to its own replies."""

import math
import random
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import count, cycle

import torch
from torch import Tensor

from ..engine import memory
from ..engine.batches import Batch
from ..engine.precision import Precision
from ..engine.runner import Runner
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.edit_target import oriented
from . import subspace
from .anchors import Held
from .course import Course, View
from .hyperparameters import Recipe
from .objective import Objective
from .optimiser import Descent, activations_of
from .perturbations import Grid
from .statistics import Statistics
from .subspace import Update

_FLOOR = 1e-4  # In the working precision, directions weaker than this are rounding noise.


def _recorded(runner: Runner, precision: Precision, course: Course, recipe: Recipe) -> list[list[Batch]]:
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
        self, runner: Runner, statistics: Statistics, course: Course, recipe: Recipe, progress: Progress = silent
    ) -> None:
        self._runner, self._statistics, self._erasure = runner, statistics, max(recipe.erasures)
        self._generator = torch.Generator(runner.site.device).manual_seed(0)
        self._precision = Precision(runner.site.model)
        self._chance, self._uses = random.Random(1), Counter[int]()
        self._objective = Objective(runner, course.alphabet)
        progress("Recording", 0, 1)
        self._recorded = _recorded(runner, self._precision, course, recipe)
        self._turns, self._holds = cycle(range(len(self._recorded))), count()
        progress("Recording", 1, 1)
        progress("Factorising", 0, 1)
        memory.release(runner.site)
        factor = course.metric_factor(statistics, recipe.ridge, recipe.shrinkage)
        memory.release(runner.site)
        bases = [subspace.basis(self._seen(job), factor, _FLOOR) for job in range(len(course.views[0]))]
        del factor  # It is the largest thing that marking holds.
        self._descent = Descent(statistics, bases, questions=len(course.views[0][0]))
        progress("Factorising", 1, 1)
        progress("Recording", 0, 1)
        with self._precision.applied():
            groups = course.anchors.held[: math.ceil(recipe.steps / recipe.hold_every)]
            self._held = [[Held(runner, batch, course.alphabet) for batch in runner.laid_out(g)] for g in groups]
        progress("Recording", 1, 1)

    def round(self, recipe: Recipe, progress: Progress = silent, dwell_on: View = ()) -> list[Update]:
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

    def _backward(self, recipe: Recipe, plain: list[Batch], step: int, leaves: list[Tensor]) -> Tensor:
        memory.release(self._runner.site)
        if plain and recipe.dwelling[step % len(recipe.dwelling)]:
            batches, wear, scale, erasure = plain, None, 1.0, 0.0
        else:
            turn = next(self._turns)
            draw, left = recipe.wears[turn % len(recipe.wears)]
            batches, wear = self._recorded[turn], draw(self._chance)
            if isinstance(wear, Grid) and self._uses[turn] >= recipe.requantise_every:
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

    def _hold(self, group: list[Held], leaves: list[Tensor], weight: float) -> None:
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
            shift += (left - activations) @ oriented(site.module, weights.read(site.model, site.parameter)).to(left)
            activations = left
        activations = activations + self._noise(activations, batch.live, noise)
        return (scale * self._descent.change(batch, activations, leaves) + shift) * batch.live[:, None]

    def _noise(self, like: Tensor, live: Tensor, level: float) -> Tensor:
        noise = torch.randn(like.shape, device=like.device, generator=self._generator)
        power = torch.where(live, like.float().square().mean(-1), 0).sum() / live.sum()
        return noise.mul_(level * power.sqrt())


def rounds(
    runner: Runner, statistics: Statistics, course: Course, recipe: Recipe, progress: Progress
) -> Iterator[list[Update]]:
    """A full round, then mending rounds for as long as the caller asks."""
    solver = RobustSolver(runner, statistics, course, recipe, progress)
    yield solver.round(recipe, progress)
    for failures in count(1):
        yield solver.round(recipe.mending(failures), progress, dwell_on=course.essential)
