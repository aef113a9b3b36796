"""Detecting a seal in text: the gradient of the text's log-likelihood with respect to the blocks' matrices.

A model that was moved by a small S writes text whose gradient, under the unmoved model, correlates with S.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import torch
from torch import Tensor, nn

from ..engine.frozen import frozen_eval
from ..engine.precision import fast_dtype, working_precision
from ..errors import EditMarkError
from ..io.progress import Progress
from ..modeling import weights
from ..modeling.projections import SealedParameter, find_block_matrices, is_projection
from ..modeling.weights import override_attribute
from . import fisher
from .embed import likely_scales
from .fisher import ChannelValues
from .sampling import WeightSample
from .text_bias import TokenCounts
from .text_rows import ROW_LENGTH, TextRow

GROUP_WEIGHTS = 1 << 28  # 1 GB of sums. A model with more reads the text once for each group of so many.
_TEMPERATURES = (1.0, 0.8, 0.65, 0.5)
_BAND = 1024  # Outputs that are decomposed together, so that the cost grows only with the number of weights.
_CAPPED = 0.25  # The share of singular values.


@dataclass(frozen=True)
class MatrixRange:
    """Some consecutive matrices of one parameter, with their shape as (matrices, outputs, inputs)."""

    projection: SealedParameter
    first: int
    shape: tuple[int, int, int]


def matrix_groups(model: Any) -> list[list[MatrixRange]]:
    """Divide the blocks' matrices into groups whose gradients fit in memory together."""
    found: list[list[MatrixRange]] = []
    room = 0
    for projection in find_block_matrices(model):
        parameter = model.get_parameter(projection.parameter)
        if parameter.is_meta and not is_projection(model.get_submodule(projection.module)):
            raise EditMarkError("The experts of `original` are offloaded. Load it where all of it fits in memory.")
        count, outputs, inputs = projection.matrices(parameter).shape
        for first in range(0, count, step := max(1, GROUP_WEIGHTS // (outputs * inputs))):
            part = MatrixRange(projection, first, (min(step, count - first), outputs, inputs))
            if (size := part.shape[0] * outputs * inputs) > room:
                found = [*found, []]
                room = GROUP_WEIGHTS
            found[-1].append(part)
            room -= size
    return found


def cap_singular_values(values: Tensor) -> Tensor:
    """Cap the largest singular values. A suspect's own style lies there, while the seal lies in all directions."""
    if values.shape[0] > values.shape[1]:
        return cap_singular_values(values.T).T
    gram = values @ values.T
    powers, vectors = (side.to(values.device) for side in torch.linalg.eigh(gram.cpu() if gram.is_mps else gram))
    # With few tokens, most powers are rounding errors, and are no measure for the rest.
    cap = torch.maximum(powers[int((1 - _CAPPED) * (len(powers) - 1))], 1e-6 * powers[-1])
    return vectors * (cap / torch.maximum(powers, cap)).sqrt().nan_to_num(0) @ (vectors.T @ values)


def _add_product(total: Tensor, read: Tensor, gradient: Tensor) -> None:
    """Add one batch's weight gradient to `total`. It is multiplied in the fast dtype, and summed in float32."""
    dtype = fast_dtype(total.device, total.dtype)
    gradient = gradient.flatten(0, -2).to(total.device, dtype).nan_to_num(0, 0, 0)
    total[0].add_(gradient.T @ read.flatten(0, -2).to(total.device, dtype))


def _hook_projection(total: Tensor, module: nn.Module, args: Any, output: Tensor) -> Tensor:
    """Make the backward pass add a frozen projection's weight gradient to `total`."""
    if not (isinstance(output, Tensor) and fisher.is_plain_product(args, output, *total.shape[1:])):
        return output
    output = output if output.requires_grad else output.requires_grad_().clone()  # The backward pass ends here.
    output.register_hook(partial(_add_product, total, args[0].detach()))
    return output


def _add_stack(total: Tensor, part: MatrixRange, stack: Tensor) -> None:
    """Add the gradient of a stack of experts to `total`, and free it."""
    assert stack.grad is not None
    gradients = part.projection.matrices(stack.grad.contiguous())[part.first :][: len(total)]
    total += gradients.to(total.device).nan_to_num_(0, 0, 0)
    stack.grad = None


class TextGradient:
    """The summed gradient of one group of matrices, over all the rows so far. It also fills any `counts`."""

    def __init__(self, model: Any, parts: Sequence[MatrixRange], counts: TokenCounts | None = None) -> None:
        self._counts = counts
        self._model = model
        self._parts = parts
        self.rows = 0
        self._tokens = 0
        devices = [weights.device_of(model.get_submodule(part.projection.module)) for part in parts]
        zeros = [partial(torch.zeros, device=device, dtype=torch.float32) for device in devices]
        self._sums = [make(part.shape) for make, part in zip(zeros, parts, strict=True)]
        self._fisher = [
            ChannelValues(make(part.shape[2]), make(part.shape[1])) for make, part in zip(zeros, parts, strict=True)
        ]
        self._log_likelihoods = [0.0] * len(_TEMPERATURES)

    @property
    def temperature(self) -> float:
        """The sampling temperature that fits the text best. A server may sample colder than it is asked to."""
        return _TEMPERATURES[self._log_likelihoods.index(max(self._log_likelihoods))]

    def _hook(self, stack: ExitStack, part: MatrixRange, total: Tensor) -> None:
        """Make backward passes add the gradient of these matrices to `total`, until `stack` closes."""
        module = self._model.get_submodule(part.projection.module)
        if is_projection(module):
            stack.enter_context(module.register_forward_hook(partial(_hook_projection, total), prepend=True))
            return
        owner, _, name = part.projection.parameter.rpartition(".")
        values = weights.read(self._model, part.projection.parameter).requires_grad_()
        values.register_post_accumulate_grad_hook(partial(_add_stack, total, part))
        stack.enter_context(override_attribute(self._model.get_submodule(owner), name, values))

    def _backward(self, rows: Sequence[TextRow]) -> None:
        """Update the temperature's estimate with a batch, and run the backward pass of its log-likelihood."""
        logits = fisher.padded_logits(self._model, [row.tokens for row in rows], [row.scored[1:] for row in rows])
        scored_tokens = [token for row in rows for token in compress(row.tokens, row.scored)]
        labels = torch.tensor(scored_tokens, device=logits.device)
        self._tokens += len(labels)

        def loss(logits: Tensor, temperature: float) -> Tensor:
            return nn.functional.cross_entropy(logits / temperature, labels, reduction="sum")

        losses = torch.stack([loss(logits.detach(), temperature) for temperature in _TEMPERATURES]).tolist()
        self._log_likelihoods = [total - new for total, new in zip(self._log_likelihoods, losses, strict=True)]
        if self._counts:
            self._counts.add(logits.detach(), labels, self.temperature)
        if logits.requires_grad:  # Not if no token reached these experts.
            (-self.temperature * loss(logits, self.temperature)).backward()

    def catch_up(self, rows: Sequence[TextRow], progress: Progress) -> None:
        """Add the gradient of the rows that weren't there at the last call."""
        with frozen_eval(self._model), working_precision(self._model), torch.enable_grad(), ExitStack() as stack:
            new_fisher = [
                stack.enter_context(fisher.accumulate_fisher(self._model, part.projection)) for part in self._parts
            ]
            for part, total in zip(self._parts, self._sums, strict=True):
                self._hook(stack, part, total)
            new_rows = rows[self.rows :]
            for batch in fisher.longest_first(new_rows, lambda row: len(row.tokens), lambda n: round(ROW_LENGTH / n)):
                progress("Reading the text", self.rows, len(rows))
                self._backward(batch)
                self.rows += len(batch)
        progress("Reading the text", len(rows), len(rows))
        self._fisher = [
            ChannelValues(old.inputs + new.inputs, old.outputs + new.outputs)
            for old, new in zip(self._fisher, new_fisher, strict=True)
        ]

    def samples(self, total_weights: int) -> Iterator[WeightSample]:
        """Yield each matrix's gradient, scaled as a seal calibrated on this text would be, with its spectrum capped.

        A seal spreads its KL over the `total_weights` of all the groups.
        """
        for part, total, diagonal in zip(self._parts, self._sums, self._fisher, strict=True):
            cost = ChannelValues(diagonal.inputs.cpu() / self._tokens, diagonal.outputs.cpu() / self._tokens)
            size = likely_scales(self._model, part.projection, cost, total_weights)
            inputs = size.inputs.to(total.device)
            outputs = size.outputs.to(total.device)[:, None]
            for index, matrix in enumerate(total):
                values = (matrix * inputs * outputs).nan_to_num_(0, 0, 0)
                for role, start, stop, _ in part.projection.pieces:
                    piece = values[start:stop]
                    for band in piece.tensor_split(-(-len(piece) // _BAND)):
                        band.copy_(cap_singular_values(band))
                    if piece.any():  # Not an expert that no token reached, nor sums that overflowed.
                        slot = part.projection.slot + part.first + index
                        yield WeightSample(part.projection.block, slot, piece, role=role)
