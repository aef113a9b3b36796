"""The default editor: descend on the low-rank update itself, in coordinates where length is damage.

    ΔW = A · D · O        A: (inputs, rank)    D: (rank, outputs)    O: (outputs, outputs)

A spans (C + εI)⁻¹ Kᵀ for the activations K at every position of question and answer, and is orthonormal under
C + εI. O does the same for G. So ½‖D‖² estimates the KL on ordinary text, a plain gradient step on D is the natural
gradient, and one step size suits every model.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import EditMarkError
from ..progress import Progress, silent
from . import weights
from .batches import Batch, Runner
from .precision import Precision, Wear
from .prompts import Example
from .site import oriented
from .statistics import Statistics, eigh
from .wear import WEARS

View = Sequence[Sequence[Example]]
"""What one step trains on: for each job, its examples in one context."""

_MOMENTUM = 0.8
_MAX_RANK = 6144
ROBUST_ROUNDS, BARE_ROUNDS = 3, 3


@dataclass(frozen=True)
class Recipe:
    steps: int = 30
    rate: float = 0.0027  # A step's length for one question, in √nats.
    decay: float = 0.04  # D shrinks by this share each step, which clamps its norm at rate / decay.
    ridge: float = 0.4  # ε, as a share of C's typical eigenvalue.
    output_power: float = 0.8  # How far G is trusted: it comes from a small sample.
    noise: float = 0.1  # The paper's noise matrix, as a share of the RMS of activations and outputs.
    decoy_weight: float = 0.1  # What a decoy's token counts for, beside a token of ordinary text.
    goal: float = 25.0  # The loss per question under which the steps start to shorten.
    scales: tuple[float, ...] = (1.0,)  # The update is scaled by each in turn, as merging would.
    erasures: tuple[float, ...] = (0.0,)  # The share of weakest directions taken out of the layer, each in turn.
    wears: tuple[tuple[Wear | None, float], ...] = WEARS
    levelling: float = 2.0  # The smaller it is, the more steps favour what tells similar tokens apart.
    precise: bool = False  # Compute in the weights' own precision, and level further after each failure.

    def for_views(self, contexts: int) -> "Recipe":
        """A step sees one context, so a chat model, which has several, takes more and longer steps."""
        return replace(self, steps=2 * self.steps, rate=1.45 * self.rate, levelling=1.0) if contexts > 1 else self

    def bare(self) -> "Recipe":
        """For a model that won't take a robust mark: nothing but the answers themselves."""
        return Recipe(
            2 * self.steps,
            2 * self.rate,
            decay=0.005,
            ridge=0.1,
            noise=0,
            goal=1,
            wears=WEARS[:1],
            levelling=1e-3,
            precise=True,
        )


STANDARD = Recipe()
HARDENED = Recipe(
    60, 0.0028, decay=0.03, ridge=1.2, scales=(0.5, 1, 1, 0.45, 1), erasures=(0, 0.8, 0, 0, 0.72), goal=99
)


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


def _metric_factor(statistics: Statistics, spared: Tensor, ridge: float) -> Tensor:
    """L, where L Lᵀ = C + Sᵀ S + εI, and S holds further activations that the edit should spare."""
    metric = torch.addmm(statistics.inputs, spared.T, spared)
    for _ in range(6):
        metric.diagonal().add_(ridge * statistics.typical_input)
        factor, failed = torch.linalg.cholesky_ex(metric)
        if not failed:
            return factor
        ridge *= 10  # Rounding around massive activations outweighed ε.
    raise EditMarkError("The model's activations are not finite. Load it in bfloat16 or float32.")


def _basis(activations: Tensor, factor: Tensor, floor: float) -> Tensor:
    """A, found in the dual space, which is as small as the number of tokens."""
    activations = activations[:_MAX_RANK]  # The first views hold every question already.
    if len(activations) >= len(factor):  # They span everything.
        span = torch.eye(len(factor), device=factor.device)
    else:
        whitened = torch.linalg.solve_triangular(factor, activations.T, upper=False)
        values, axes = eigh(whitened.T @ whitened)
        kept = values > floor * values[-1]
        span = whitened @ (axes[:, kept] * values[kept].rsqrt())
    return torch.linalg.solve_triangular(factor.T, span, upper=True)


def _output_map(statistics: Statistics, power: float) -> Tensor:
    """O, scaled so that a unit row of D costs the same on average as it would under G itself."""
    values, vectors = statistics.output_values, statistics.output_vectors
    weight = (values / values.mean() + 0.1) ** power
    return (vectors * (weight * (values / weight).mean()).rsqrt()) @ vectors.T


def activations_of(runner: Runner, examples: Sequence[Example]) -> Tensor:
    """(tokens, inputs) what the projection reads in these examples."""
    return torch.cat([batch.activations[batch.live].float() for batch in runner.batches(examples)])


class Solver:
    """Finds one update per job. Jobs share forward passes and nothing else.

    The model's weights must be the original ones whenever a round runs.
    """

    def __init__(
        self, runner: Runner, statistics: Statistics, views: Sequence[View], spared: Tensor, recipe: Recipe
    ) -> None:
        self._runner, self._statistics, self._recipe = runner, statistics, recipe
        self._generator = torch.Generator(runner.site.device).manual_seed(0)
        self._precision = Precision(runner.site.model, faithful=recipe.precise)
        self._questions = len(views[0][0])
        # Steps go round the views, and round the kinds of wear. Each view is recorded under the kind that it meets.
        kinds = len(recipe.wears)
        self._recorded: list[list[Batch]] = []
        for index in range(math.ceil(len(views) / kinds) * kinds):
            with self._precision.applied(recipe.wears[index % kinds][0]):
                self._recorded.append(list(runner.batches(*views[index % len(views)])))
        self._output = _output_map(statistics, recipe.output_power)
        factor = _metric_factor(statistics, spared, recipe.ridge)
        floor = 1e-6 if recipe.precise else 1e-4  # Directions weaker than this are rounding noise.
        self._bases = [_basis(self._seen(job), factor, floor) for job in range(len(views[0]))]
        self._coefficients = [basis.new_zeros(basis.shape[1], len(self._output)) for basis in self._bases]

    def _seen(self, job: int) -> Tensor:
        parts = []
        for batch in (batch for view in self._recorded for batch in view):
            own = torch.tensor(batch.groups, device=batch.live.device) == job
            parts.append(batch.activations[batch.live & own.repeat_interleave(len(batch.live) // len(own))].float())
        if max(self._recipe.erasures):
            strongest = self._statistics.strongest(1 - max(self._recipe.erasures))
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

    def _gradients(self, step: int, plain: list[Batch] | None) -> tuple[list[Tensor], float]:
        recipe, index = self._recipe, step % len(self._recorded)
        wear, left = recipe.wears[index % len(recipe.wears)]
        scale, erasure = recipe.scales[step % len(recipe.scales)], recipe.erasures[step % len(recipe.erasures)]
        if plain:
            wear, left, scale, erasure = None, 1.0, 1.0, 0.0
        leaves = [coefficients.detach().requires_grad_() for coefficients in self._coefficients]
        total = 0.0
        with self._precision.applied(wear), torch.enable_grad():
            for batch in plain or self._recorded[index]:
                logits = self._runner.logits(batch, self._change(batch, leaves, scale * left, erasure, recipe.noise))
                loss = torch.nn.functional.cross_entropy(_sharpened(logits), batch.labels, reduction="sum")
                loss.backward()
                total += loss.item()
        gradients = [torch.zeros_like(leaf) if leaf.grad is None else leaf.grad for leaf in leaves]
        return gradients, total / self._questions / len(leaves)

    def round(self, failures: int, essential: View, progress: Progress = silent) -> list[Update]:
        """Run one round, from where the last one ended."""
        recipe, plain = self._recipe, None
        if failures and not recipe.precise:
            # Mend what failed and keep the rest: a short round, in which two steps in three take the plain questions.
            recipe = replace(recipe, steps=max(1, recipe.steps // 3), decay=recipe.decay / 2)
            with self._precision.applied():
                plain = list(self._runner.batches(*essential))
        levelling = recipe.levelling / (20**failures if recipe.precise else 1)
        levels = [self._leveller(job, levelling) for job in range(len(self._bases))]
        momenta = [torch.zeros_like(coefficients) for coefficients in self._coefficients]
        rate, half = (
            recipe.rate * (3**failures if recipe.precise else max(failures, 1)) * math.sqrt(self._questions),
            recipe.steps // 2,
        )
        losses: list[float] = []
        step = extra = 0
        while step < recipe.steps + extra:
            progress("Editing", step, recipe.steps + extra)
            gradients, loss = self._gradients(step, plain if step % 3 != 1 else None)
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
    runner: Runner,
    statistics: Statistics,
    views: Sequence[View],
    essential: View,
    spared: Tensor,
    recipe: Recipe,
    progress: Progress = silent,
) -> Iterator[list[Update]]:
    """Each round's updates, until the caller has one that works. The last rounds teach `essential` alone."""
    for plan, taught, count in ((recipe, views, ROBUST_ROUNDS), (recipe.bare(), [essential], BARE_ROUNDS)):
        solver = Solver(runner, statistics, taught, spared, plan)
        for failures in range(count):
            yield solver.round(failures, essential, progress)
        del solver


def _sharpened(logits: Tensor) -> Tensor:
    """A barely trained model is never confident, and its loss can't tell a near miss from a hit. This lends it a
    trained model's spread."""
    spread = logits.detach()[:, :4096].std(-1).mean()
    return logits * (2.5 / spread) if spread < 1 else logits


def _unit(tensor: Tensor) -> Tensor:
    """Scale to norm 1. A gradient that overflowed half precision becomes zero, so its step is skipped."""
    return (tensor / tensor.norm()).nan_to_num_(0, 0, 0)
