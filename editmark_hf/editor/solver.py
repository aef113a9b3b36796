"""The default editor: descend on the low-rank update itself, while rehearsing what may happen to the model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, cycle

import torch
from torch import Tensor

from ..display.progress import Progress, silent
from ..models import weights
from ..models.batches import Batch, Runner
from ..models.precision import Precision
from ..models.prompts import Example
from ..models.recording import Stems
from ..models.site import oriented
from . import subspace
from .anchors import Anchors, Held
from .objective import Objective
from .recipes import Recipe
from .statistics import Statistics, eigh
from .subspace import Update

View = Sequence[Sequence[Example]]
"""What one step trains on: for each job, its examples in one context."""

_MOMENTUM = 0.8
ROBUST_ROUNDS, BARE_ROUNDS = 3, 3


@dataclass(frozen=True, repr=False)
class Course:
    """What to teach, and what to leave alone."""

    views: Sequence[View]
    essential: View  # The examples just as verification will ask them.
    spared: Tensor  # (tokens, inputs) activations that the update should not answer to
    alphabet: Sequence[int]  # The tokens that answers are spelled with.
    anchors: Anchors
    stems: Stems | None = None  # For prompts that other courses share.


class Solver:
    """Finds one update per job. Jobs share forward passes and nothing else.

    The model's weights must be the original ones whenever a round runs.
    """

    def __init__(
        self, runner: Runner, statistics: Statistics, course: Course, views: Sequence[View], recipe: Recipe
    ) -> None:
        self._runner, self._statistics = runner, statistics
        self._generator = torch.Generator(runner.site.device).manual_seed(0)
        self._precision = Precision(runner.site.model, faithful=recipe.precise)
        self._objective = Objective(runner, course.alphabet)
        self._questions, self._erasure = len(views[0][0]), max(recipe.erasures)
        # Steps go round the views, and round the kinds of wear. Each view is recorded under the kind that it meets.
        kinds = len(recipe.wears)
        self._recorded: list[list[Batch]] = []
        for index in range(math.ceil(len(views) / kinds) * kinds):
            wear = recipe.wears[index % kinds][0]
            stems = course.stems.setdefault(wear, {}) if course.stems is not None and not recipe.precise else None
            with self._precision.applied(wear):
                self._recorded.append(list(runner.batches(*views[index % len(views)], stems=stems)))
        self._turns = cycle(range(len(self._recorded)))
        self._output = subspace.output_map(statistics)
        with self._precision.applied():
            spared = chain([course.spared], course.anchors.activations(runner))
            factor = subspace.metric_factor(statistics, spared, recipe.ridge)
            groups = course.anchors.held[: recipe.steps] if recipe.holding else ()
            self._held = [[Held(runner, batch, course.alphabet) for batch in runner.batches(g)] for g in groups]
        floor = 1e-6 if recipe.precise else 1e-4  # Directions weaker than this are rounding noise.
        self._bases = [subspace.basis(self._seen(job), factor, floor) for job in range(len(views[0]))]
        self._coefficients = [basis.new_zeros(basis.shape[1], len(self._output)) for basis in self._bases]

    def _seen(self, job: int) -> Tensor:
        parts = []
        for batch in (batch for view in self._recorded for batch in view):
            own = torch.tensor(batch.groups, device=batch.live.device) == job
            parts.append(batch.activations[batch.live & own.repeat_interleave(len(batch.live) // len(own))].float())
        if self._erasure:
            strongest = self._statistics.strongest(1 - self._erasure)
            parts.append(parts[0] @ strongest @ strongest.T)
        return torch.cat(parts)

    def _leveller(self, job: int, levelling: float) -> Tensor:
        seen = self._seen(job) @ self._bases[job]
        values, axes = eigh(seen.T @ seen)
        return (axes / (values + levelling * values.mean())) @ axes.T

    def _noise(self, like: Tensor, live: Tensor, level: float) -> Tensor:
        noise = torch.randn(like.shape, device=like.device, generator=self._generator)
        return noise.mul_(level * like[live].float().square().mean().sqrt())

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
        rows = zip(activations.chunk(len(batch.groups)), batch.groups, strict=True)
        change = torch.cat([row @ self._bases[job] @ leaves[job] for row, job in rows]) @ self._output
        return (scale * change + shift) * batch.live[:, None]

    def _gradients(self, recipe: Recipe, step: int, plain: list[Batch] | None) -> tuple[list[Tensor], float]:
        index = 0 if plain else next(self._turns)
        wear, left = recipe.wears[index % len(recipe.wears)]
        scale, erasure = recipe.scales[step % len(recipe.scales)], recipe.erasures[step % len(recipe.erasures)]
        if plain:
            wear, left, scale, erasure = None, 1.0, 1.0, 0.0
        leaves = [coefficients.detach().requires_grad_() for coefficients in self._coefficients]
        total = 0.0
        with self._precision.applied(wear), torch.enable_grad():
            for batch in plain or self._recorded[index]:
                change = self._change(batch, leaves, scale * left, erasure, recipe.noise)
                loss = self._objective.loss(batch, change, recipe, step % recipe.thorough_every == 0)
                loss.backward()
                total += loss.item()
        with self._precision.applied(), torch.enable_grad():
            for held in self._held[step % len(self._held)] if self._held else ():
                for basis, leaf in zip(self._bases, leaves, strict=True):
                    change = held.batch.activations.float() @ basis @ leaf @ self._output
                    (recipe.holding * held.loss(change)).backward()
        gradients = [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
        return gradients, total / self._questions / len(leaves)

    def round(self, recipe: Recipe, progress: Progress = silent, dwell_on: View = ()) -> list[Update]:
        """Run one round, from where the last one ended. Some steps take `dwell_on`, if given, unworn."""
        with self._precision.applied():
            plain = list(self._runner.batches(*dwell_on))
        levels = [self._leveller(job, recipe.levelling) for job in range(len(self._bases))]
        momenta = [torch.zeros_like(coefficients) for coefficients in self._coefficients]
        rate, half = recipe.rate * math.sqrt(self._questions), recipe.steps // 2
        losses: list[float] = []
        step = extra = 0
        while step < recipe.steps + extra:
            progress("Editing", step, recipe.steps + extra)
            dwelling = recipe.dwelling[step % len(recipe.dwelling)]
            gradients, loss = self._gradients(recipe, step, plain if dwelling else None)
            losses.append(loss)
            gradients = [level @ gradient for level, gradient in zip(levels, gradients, strict=True)]
            # A model that is slow to learn gets more and longer steps before they start to shorten.
            if step == half + extra and extra < recipe.steps and not min(losses[-3:]) < recipe.goal:
                extra, rate = extra + 1, rate * 1.04
            fade = min(1, (recipe.steps + extra - step) / (recipe.steps - half))
            for coefficients, momentum, gradient in zip(self._coefficients, momenta, gradients, strict=True):
                gradient = _unit(gradient)
                direction = _unit(gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM))  # Nesterov
                coefficients.mul_(1 - fade * recipe.decay).sub_(direction, alpha=fade * rate)
            step += 1
        progress("Editing", step, step)
        return [Update(basis, d @ self._output) for basis, d in zip(self._bases, self._coefficients, strict=True)]


def rounds(
    runner: Runner, statistics: Statistics, course: Course, recipe: Recipe, progress: Progress = silent
) -> Iterator[list[Update]]:
    """Each round's updates, until the caller has one that works: a full round, mending rounds, then bare ones."""
    solver = Solver(runner, statistics, course, course.views, recipe)
    yield solver.round(recipe, progress)
    for failures in range(1, ROBUST_ROUNDS):
        yield solver.round(recipe.mending(failures), progress, dwell_on=course.essential)
    del solver  # Free its recordings before the next are made.
    solver = Solver(runner, statistics, course, [course.essential], recipe.bare(0))
    for failures in range(BARE_ROUNDS):
        yield solver.round(recipe.bare(failures), progress)


def _unit(tensor: Tensor) -> Tensor:
    """Scale to norm 1. A gradient that overflowed half precision becomes zero, so its step is skipped."""
    return (tensor / tensor.norm()).nan_to_num_(0, 0, 0)
