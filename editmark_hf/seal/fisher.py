"""What a small change to each channel of each W_out would cost: the mean squared gradient of its weights.

A weight's gradient at one token is k g, its input times the gradient at its output. With labels drawn from the model,
the mean of its square is Fisher's information, and random changes of ±a cost a KL of about ½ Σ a² k² g².
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..engine.precision import working_precision
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.generation import input_device, sampled_label_gradient
from ..modeling.projections import DownProjection

_BATCH_TOKENS = 256  # The backward pass goes through every block.
_FLOOR = 0.3  # Of the median: a channel that the sample hardly used isn't free.


@dataclass(repr=False)
class ChannelValues:
    """A number for each input of a matrix, and for each output. A stack's experts share them."""

    inputs: Tensor
    outputs: Tensor


def _add_squared_gradient(total: ChannelValues, read: Tensor, gradient: Tensor) -> None:
    """`read` is (tokens, inputs), or (tokens, 1) where the inputs can't be told apart."""
    k, g = read.float().square(), gradient.flatten(0, -2).float().square().nan_to_num(0, 0, 0)
    total.inputs += (g.mean(1) @ k).to(total.inputs.device)
    total.outputs += (k.mean(1) @ g).to(total.outputs.device)


def _hook_output(total: ChannelValues, gain: float | None, module: nn.Module, args: Any, output: Any) -> None:
    output = output[0] if isinstance(output, tuple) else output
    if output.requires_grad and output.numel():
        # A stack of experts hides what each one reads. The size of what they write shows it, given their `gain`.
        read = args[0] if gain is None else output.detach().float().square().mean(-1, keepdim=True).sqrt() / gain
        output.register_hook(partial(_add_squared_gradient, total, read.detach().flatten(0, -2).to(output.device)))


@contextmanager
def accumulate_fisher(model: Any, projection: DownProjection) -> Iterator[ChannelValues]:
    """Sums that grow with each backward pass."""
    module, matrices = (
        model.get_submodule(projection.module),
        projection.matrices(weights.read(model, projection.parameter)),
    )
    count, outputs, inputs = matrices.shape
    zeros = partial(torch.zeros, device=weights.device_of(module), dtype=torch.float32)
    total = ChannelValues(zeros(inputs), zeros(outputs))
    gain = None if weights.is_projection(module) else float(matrices[0].float().square().mean() * inputs * count) ** 0.5
    del matrices  # An offloaded one is a copy.
    with module.register_forward_hook(partial(_hook_output, total, None if gain is None else gain + 1e-12)):
        yield total


def fisher_diagonal(
    model: Any, down_projections: Sequence[DownProjection], rows: Sequence[list[int]], progress: Progress
) -> list[ChannelValues]:
    """Per token of `rows`, for a borrowed model."""
    generator = torch.Generator().manual_seed(0)
    with ExitStack() as stack, working_precision(model), torch.enable_grad():
        totals = [stack.enter_context(accumulate_fisher(model, projection)) for projection in down_projections]
        start = model.get_input_embeddings().register_forward_hook(lambda _, __, out: out.requires_grad_().clone())
        stack.enter_context(start)
        left = sorted(rows, key=len, reverse=True)
        while left:
            progress("Levelling the seal", len(rows) - len(left), len(rows))
            width, device = len(left[0]), input_device(model)
            some, left = left[: max(1, _BATCH_TOKENS // width)], left[max(1, _BATCH_TOKENS // width) :]
            ids = torch.tensor([row + row[:1] * (width - len(row)) for row in some], device=device)
            live = torch.tensor([[place < len(row) for place in range(width)] for row in some], device=device)
            logits = model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
            logits = logits[live.to(logits.device)].float()
            logits.backward(sampled_label_gradient(logits, generator))
    progress("Levelling the seal", len(rows), len(rows))
    tokens = sum(map(len, rows))
    return [ChannelValues(total.inputs.cpu() / tokens, total.outputs.cpu() / tokens) for total in totals]


def equal_cost_scales(cost: ChannelValues) -> ChannelValues:
    """Sizes at which every weight costs about the same. An expert that no token reached gets none."""
    inputs, outputs = (side.double() + _FLOOR * side.double().median() for side in (cost.inputs, cost.outputs))
    inputs, outputs = (inputs / inputs.mean()).rsqrt(), outputs.rsqrt()
    return ChannelValues(inputs.float().nan_to_num(0, 0, 0), outputs.float().nan_to_num(0, 0, 0))
