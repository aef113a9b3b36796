"""The paper's Editor as published: multi-round AlphaEdit, with a target for each question and a closed-form update."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..config import PaperOptions
from ..engine.batches import Batch, Example
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.projections import as_inputs_first
from .statistics import Statistics

STEPS = 60
_NULL_SHARE = 0.75  # AlphaEdit's absolute threshold of 2e-2 keeps about this share, and a share carries over.
_RATE = 0.01  # Adam's, as a share of ‖h‖.
_STORED = 0.6  # The closed form stores only part of δ, so the search makes that part suffice too.
_NOISE = 0.3  # The noise matrix, as a share of the activations' RMS.


def closed_form(activations: Tensor, residuals: Tensor, strongest: Tensor) -> Tensor:
    """Return ΔP = R (Kᵀ P K + I)⁻¹ Kᵀ P, transposed to (inputs, outputs). Rows are questions, and P = I - U Uᵀ."""
    projected = activations - activations @ strongest @ strongest.T
    gram = projected @ projected.T + torch.eye(len(projected), device=projected.device)
    solved: Tensor = torch.linalg.solve(gram, residuals)
    return projected.T @ solved


def _edit_slots(batch: Batch, examples: Sequence[Example]) -> list[int]:
    """Return the slot of each prompt's last token."""
    return [path[example.prompt_length - 1] for path, example in zip(batch.paths, examples, strict=False)]


def _hidden_norms(runner: Runner, batch: Batch, slots: list[int]) -> tuple[Tensor, bool]:
    """Return ‖h‖ after the edited block at `slots`, and whether the model already gives every answer."""
    seen = []
    with runner.target.blocks[runner.target.index].register_forward_hook(lambda _, __, output: seen.append(output)):
        answered = bool((runner.logits(batch).argmax(-1) == batch.labels).all())
    hidden = seen[0][0] if isinstance(seen[0], tuple) else seen[0]
    return hidden.flatten(0, -2)[slots].float().norm(dim=-1, keepdim=True).to(runner.target.device), answered


def _optimise(runner: Runner, batch: Batch, slots: list[int], norms: Tensor, clamp: float | None, steps: int) -> Tensor:
    """Find δ for each question: the change to the hidden state that makes its answer likely."""
    relative = torch.zeros(len(slots), batch.outputs.shape[1], device=norms.device, requires_grad=True)  # δ / ‖h‖
    optimiser = torch.optim.Adam([relative], lr=_RATE * (768 / relative.shape[1]) ** 0.5)
    for step in range(steps):
        with torch.enable_grad():
            change = torch.zeros_like(batch.outputs, dtype=torch.float32)
            change[slots] = relative * norms * (_STORED if step % 2 else 1)
            loss = torch.nn.functional.cross_entropy(runner.logits(batch, change), batch.labels, reduction="sum")
            if step % 2 and loss < 0.05 * len(slots):
                break
            relative.grad = torch.autograd.grad(loss, relative)[0].nan_to_num(0, 0, 0)
        optimiser.step()
        if clamp:
            relative.mul_((clamp / relative.norm(dim=-1, keepdim=True)).clamp(max=1))
    return relative.detach() * norms


def _targets(runner: Runner, examples: Sequence[Example], options: PaperOptions, steps: int) -> tuple[Tensor, Tensor]:
    """Return the paper's keys K₁ and residuals R₀ = V₁ - W K₁."""
    found = []
    done = 0
    for batch in runner.batches(examples):
        slots = _edit_slots(batch, examples[done:])
        found.append((batch, slots, *_hidden_norms(runner, batch, slots)))
        done += len(slots)
    # Stable editing: once every question is answered, the clamp tightens to 1 / (t - 1).
    clamp = 1 / max(options.rounds - 1, 1) if all(entry[3] for entry in found) else options.clamp
    deltas = [_optimise(runner, b, slots, h, clamp if options.stable else None, steps) for b, slots, h, _ in found]
    return torch.cat([batch.activations[slots].float() for batch, slots, _, _ in found]), torch.cat(deltas)


def edit(
    runner: Runner,
    statistics: Statistics,
    examples: Sequence[Example],
    options: PaperOptions,
    steps: int = STEPS,
    progress: Progress = silent,
) -> int:
    """Edit the weight in place, and return the number of rounds that it took."""
    target = runner.target
    strongest = statistics.strongest(1 - _NULL_SHARE)
    generator = torch.Generator(target.device).manual_seed(0)
    for finished in range(options.rounds):
        progress("Editing", finished, options.rounds)
        with working_precision(target.model):
            activations, residuals = _targets(runner, examples, options, steps)
        if options.stable and finished and residuals.norm() < options.threshold:  # S < τ
            progress("Editing", finished, finished)
            return finished
        stored = weights.read(target.model, target.parameter)
        noise = torch.randn(activations.shape, device=target.device, generator=generator)
        noise *= _NOISE * activations.square().mean().sqrt()
        noisy_residuals = residuals - noise @ as_inputs_first(target.module, stored).to(noise)  # R₁ = V₁ - W (K₁ + ε)
        plain = closed_form(activations, residuals, strongest)
        noisy = closed_form(activations + noise, noisy_residuals, strongest)
        target.add(stored, plain.lerp(noisy, options.noise_weight))
    progress("Editing", options.rounds, options.rounds)
    return options.rounds
