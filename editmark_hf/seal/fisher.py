"""The diagonal of the Fisher information of each `down_proj`, summed by channel: what a small change there costs.

A weight's gradient at one token is k g, its input times the gradient at its output. With labels drawn from the model,
the mean of its square is Fisher's information, and random changes of ±a cost a KL of about ½ Σ a² k² g².
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..engine.precision import working_precision
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.generation import input_device, sampled_label_gradient
from ..modeling.projections import DownProjection, base_layer, is_projection

Row = TypeVar("Row")
_BATCH_TOKENS = 256  # The backward pass goes through every block.
_FLOOR = 0.3  # Of the median: a channel that the sample hardly used isn't free.


@dataclass(repr=False)
class ChannelValues:
    """A value for each input of a matrix, and one for each output. The experts of a stack share them."""

    inputs: Tensor
    outputs: Tensor


def _add_squared_gradient(total: ChannelValues, read: Tensor, gradient: Tensor) -> None:
    """Add a batch's squared gradients. `read` is (tokens, inputs), or (tokens, 1) if the inputs can't be seen."""
    k = read.float().square()
    g = gradient.flatten(0, -2).float().square().nan_to_num(0, 0, 0)
    total.inputs += (g.mean(1) @ k).to(total.inputs.device)
    total.outputs += (k.mean(1) @ g).to(total.outputs.device)


def _hook_output(total: ChannelValues, gain: float | None, module: nn.Module, args: Any, output: Any) -> None:
    output = output[0] if isinstance(output, tuple) else output
    if output.requires_grad and output.numel():
        # A stack of experts hides what each one reads. The size of what they write shows it, given their `gain`.
        read = args[0] if gain is None else output.detach().float().square().mean(-1, keepdim=True).sqrt() / gain
        output.register_hook(partial(_add_squared_gradient, total, read.detach().flatten(0, -2).to(output.device)))


def base_matrices(model: Any, projection: DownProjection) -> Tensor:
    """Return a projection's weights as (matrices, outputs, inputs), without any adapter's update."""
    if is_projection(base_layer(model.get_submodule(projection.module))):
        return projection.matrices(weights.read_base_weight(model, projection.module))
    return projection.matrices(weights.read(model, projection.parameter))


@contextmanager
def accumulate_fisher(model: Any, projection: DownProjection) -> Iterator[ChannelValues]:
    """Yield sums of squared gradients by channel, which every backward pass inside the block adds to."""
    module = model.get_submodule(projection.module)
    matrices = base_matrices(model, projection)
    count, outputs, inputs = matrices.shape
    zeros = partial(torch.zeros, device=weights.device_of(module), dtype=torch.float32)
    total = ChannelValues(zeros(inputs), zeros(outputs))
    gain = (
        None
        if is_projection(base_layer(module))
        else float(matrices[0].float().square().mean() * inputs * count) ** 0.5
    )
    del matrices  # An offloaded one is a copy.
    with module.register_forward_hook(partial(_hook_output, total, None if gain is None else gain + 1e-12)):
        yield total


def longest_first(rows: Sequence[Row], width: Callable[[Row], int], size: Callable[[int], int]) -> Iterator[list[Row]]:
    """Yield batches of rows of similar `width`. `size` gives the number of rows in a batch from its width."""
    remaining = sorted(rows, key=width, reverse=True)
    while remaining:
        count = max(1, size(width(remaining[0])))
        yield remaining[:count]
        remaining = remaining[count:]


def padded_logits(model: Any, rows: Sequence[list[int]], wanted: Sequence[list[bool]]) -> Tensor:
    """Run right-padded rows, and return (tokens, vocabulary) float32 logits at the `wanted` positions."""
    width = max(map(len, rows))
    ids = torch.tensor([row + row[:1] * (width - len(row)) for row in rows], device=input_device(model))
    logits: Tensor = model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
    mask = torch.tensor([flags + [False] * (width - len(flags)) for flags in wanted], device=logits.device)
    return logits[mask].float()


def fisher_diagonal(
    model: Any, down_projections: Sequence[DownProjection], rows: Sequence[list[int]], progress: Progress
) -> list[ChannelValues]:
    """Measure each matrix's Fisher diagonal by channel, per token of the calibration `rows`. Use `frozen_eval`."""
    generator = torch.Generator().manual_seed(0)
    with ExitStack() as stack, working_precision(model), torch.enable_grad():
        totals = [stack.enter_context(accumulate_fisher(model, projection)) for projection in down_projections]
        embeddings = model.get_input_embeddings()
        stack.enter_context(embeddings.register_forward_hook(lambda _, __, output: output.requires_grad_().clone()))
        done = 0
        for batch in longest_first(rows, len, lambda width: _BATCH_TOKENS // width):
            progress("Calibrating the seal", done, len(rows))
            logits = padded_logits(model, batch, [[True] * len(row) for row in batch])
            logits.backward(sampled_label_gradient(logits, generator))
            done += len(batch)
    progress("Calibrating the seal", len(rows), len(rows))
    tokens = sum(map(len, rows))
    return [ChannelValues(total.inputs.cpu() / tokens, total.outputs.cpu() / tokens) for total in totals]


def equal_cost_scales(fisher: ChannelValues) -> ChannelValues:
    """Return scales at which a change to any weight costs about the same. An expert that no token reached gets 0."""
    inputs, outputs = (side.double() + _FLOOR * side.double().median() for side in (fisher.inputs, fisher.outputs))
    inputs = (inputs / inputs.mean()).rsqrt()
    outputs = outputs.rsqrt()
    return ChannelValues(inputs.float().nan_to_num(0, 0, 0), outputs.float().nan_to_num(0, 0, 0))
