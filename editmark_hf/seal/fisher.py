"""The diagonal of the Fisher information of each sealed matrix, summed by channel: what a small change there costs.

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
from ..modeling.projections import SealedParameter, base_layer, has_tied_head, is_projection, matrix_shape
from ..scheme.patterns import Role
from .token_bias import HeadObserver, HeadStatistics

Row = TypeVar("Row")
_BATCH_TOKENS = 256  # The backward pass goes through every block.
_RMS_ROWS = 256
_FLOOR = 0.3  # Of the median: a channel that the sample hardly used isn't free.


@dataclass(repr=False)
class ChannelValues:
    """A value for each input of a matrix, and one for each output. The experts of a stack share them."""

    inputs: Tensor
    outputs: Tensor


def _add_squared_gradient(total: ChannelValues, read: Tensor, gradient: Tensor) -> None:
    """Add a batch's squared gradients. Both are (tokens, channels), with one channel for a side that can't be seen."""
    k = read.float().square()
    g = gradient.flatten(0, -2).float().square().nan_to_num_(0, 0, 0)
    total.inputs += (g.mean(1) @ k).to(total.inputs.device)
    total.outputs += (k.mean(1) @ g).to(total.outputs.device)


def _rms_by_token(values: Tensor) -> Tensor:
    return values.detach().flatten(0, -2).float().square().mean(-1, keepdim=True).sqrt()


def is_plain_product(args: Any, output: Tensor, outputs: int, inputs: int) -> bool:
    """Say whether a call of a linear module was an ordinary product. A subclass may, say, multiply in groups."""
    return bool(args) and args[0].shape[-1] == inputs and output.shape == (*args[0].shape[:-1], outputs)


def _hook_linear(total: ChannelValues, module: nn.Module, args: Any, output: Any) -> None:
    """A matrix that is used in any other way keeps a Fisher diagonal of zero, and so gets no seal."""
    output = output[0] if isinstance(output, tuple) else output
    if (
        output.requires_grad
        and output.numel()
        and is_plain_product(args, output, len(total.outputs), len(total.inputs))
    ):
        output.register_hook(partial(_add_squared_gradient, total, args[0].detach().flatten(0, -2).to(output.device)))


def _hook_experts(total: ChannelValues, gain: float, is_down: bool, module: nn.Module, args: Any, output: Any) -> None:
    """A stack of experts hides what each one reads. The size of what they write shows it, given their `gain`.

    A change of the same relative size to their first matrices costs about as much for each weight.
    """
    output = output[0] if isinstance(output, tuple) else output
    if output.requires_grad and output.numel():
        add = partial(_add_squared_gradient, total, _rms_by_token(output) / gain)
        output.register_hook(add if is_down else lambda gradient: add(_rms_by_token(gradient)))


def _hook_embeddings(total: ChannelValues, module: nn.Module, args: Any, output: Tensor) -> None:
    """Add the gradient at the embeddings' output, spread over all their rows. Some models scale that output up."""
    gain = max(1.0, float(getattr(module, "embed_scale", 1))) / len(total.outputs) ** 0.5

    def add(gradient: Tensor) -> None:
        _add_squared_gradient(
            total, gradient.flatten(0, -2).nan_to_num(0, 0, 0), torch.ones_like(gradient[..., :1]) * gain
        )

    output.register_hook(add)


def base_matrices(model: Any, projection: SealedParameter) -> Tensor:
    """Return a projection's weights as (matrices, outputs, inputs), without any adapter's update."""
    if is_projection(base_layer(model.get_submodule(projection.module))):
        return projection.matrices(weights.read_base_weight(model, projection.module))
    return projection.matrices(weights.read(model, projection.parameter))


def matrix_rms(model: Any, projection: SealedParameter) -> float:
    """Estimate the RMS of a parameter's first matrix from some evenly spaced rows."""
    matrix = base_matrices(model, projection)[0]
    return float(matrix[:: max(1, len(matrix) // _RMS_ROWS)].float().square().mean().sqrt())


def matrix_count(model: Any, projection: SealedParameter) -> int:
    """Return how many matrices a parameter holds: more than one for a stack of experts."""
    if is_projection(base_layer(model.get_submodule(projection.module))):
        return 1
    return len(projection.matrices(model.get_parameter(projection.parameter)))


@contextmanager
def accumulate_fisher(model: Any, projection: SealedParameter) -> Iterator[ChannelValues]:
    """Yield sums of squared gradients by channel, which every backward pass inside the block adds to."""
    module = model.get_submodule(projection.module)
    outputs, inputs = matrix_shape(model, projection)
    zeros = partial(torch.zeros, device=weights.device_of(module), dtype=torch.float32)
    total = ChannelValues(zeros(inputs), zeros(outputs))
    if is_projection(base_layer(module)):
        hooks = {module: partial(_hook_linear, total)}
    elif projection.role == Role.EMBEDDINGS:
        hooks = {module: partial(_hook_embeddings, total)}
        if has_tied_head(model):
            hooks[model.get_output_embeddings()] = partial(_hook_linear, total)
    else:
        is_down = projection.role == Role.DOWN
        neurons = inputs if is_down else outputs // len(projection.pieces)
        gain = matrix_rms(model, projection) * (neurons * matrix_count(model, projection)) ** 0.5
        hooks = {module: partial(_hook_experts, total, gain + 1e-12, is_down)}
    with ExitStack() as stack:
        for hooked, hook in hooks.items():
            stack.enter_context(hooked.register_forward_hook(hook))
        yield total
    if projection.role in (Role.EMBEDDINGS, Role.HEAD):  # A token that the text lacks is common in some other text.
        total.outputs = total.outputs.mean().expand(outputs).clone()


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
    model: Any, projections: Sequence[SealedParameter], rows: Sequence[list[int]], progress: Progress
) -> tuple[list[ChannelValues], HeadStatistics | None]:
    """Measure each matrix's Fisher diagonal by channel, per token of the calibration `rows`. Use `frozen_eval`.

    If the matrices include the embeddings or the head, the same passes give the head's statistics.
    """
    generator = torch.Generator().manual_seed(0)
    has_head = any(one.role in (Role.EMBEDDINGS, Role.HEAD) for one in projections)
    observer = HeadObserver()
    with ExitStack() as stack, working_precision(model), torch.enable_grad():
        embeddings = model.get_input_embeddings()
        stack.enter_context(embeddings.register_forward_hook(lambda _, __, output: output.requires_grad_().clone()))
        totals = [stack.enter_context(accumulate_fisher(model, projection)) for projection in projections]
        if has_head and (head := model.get_output_embeddings()) is not None:
            stack.enter_context(head.register_forward_hook(observer.on_head))
        done = 0
        for batch in longest_first(rows, len, lambda width: _BATCH_TOKENS // width):
            progress("Calibrating the seal", done, len(rows))
            logits = padded_logits(model, batch, [[True] * len(row) for row in batch])
            if has_head:
                observer.on_logits(logits.detach())
            logits.backward(sampled_label_gradient(logits, generator))
            done += len(batch)
    progress("Calibrating the seal", len(rows), len(rows))
    tokens = sum(map(len, rows))
    diagonals = [ChannelValues(total.inputs.cpu() / tokens, total.outputs.cpu() / tokens) for total in totals]
    return diagonals, observer.statistics()


def equal_cost_scales(fisher: ChannelValues) -> ChannelValues:
    """Return scales at which a change to any weight costs about the same. An expert that no token reached gets 0."""
    inputs, outputs = (side.double() + _FLOOR * side.double().median() for side in (fisher.inputs, fisher.outputs))
    inputs = (inputs / inputs.mean()).rsqrt()
    outputs = outputs.rsqrt()
    return ChannelValues(inputs.float().nan_to_num(0, 0, 0), outputs.float().nan_to_num(0, 0, 0))
