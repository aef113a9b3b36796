"""Running a frozen model's matrix products in the precision that is fast on their device."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from . import experts, weights
from .borrowing import overriding
from .site import oriented

# Converted weights are kept up to this size. The rest are converted a block at a time, forward and backward.
KEPT_BYTES = 1 << 30
_BLOCK_WEIGHTS = 1 << 21


@cache
def _native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, probe, bool)() for probe in probes)


def fast_dtype(device: torch.device, stored: torch.dtype) -> torch.dtype:
    if device.type != "cpu" and stored.itemsize == 2:
        return stored
    return torch.bfloat16 if _native_bfloat16(device) else torch.float32


def faithful_dtype(device: torch.device, stored: torch.dtype) -> torch.dtype:
    """Never coarser than the checkpoint. A CPU without native half precision is up to 100 times faster in float32."""
    return stored if stored.itemsize > 2 or fast_dtype(device, stored) == stored else torch.float32


def _block_width(matrix: Tensor, dtype: torch.dtype) -> int:
    """How many of the matrix's outputs to convert at once."""
    return matrix.shape[1] if matrix.dtype == dtype else max(1, _BLOCK_WEIGHTS // len(matrix))


class _FrozenProduct(torch.autograd.Function):
    """x @ W + b that fetches W again for the backward pass, so that no converted or offloaded copy piles up."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, fetch: Callable[[], Tensor], bias: Tensor | None, dtype: torch.dtype) -> Tensor:
        ctx.fetch, ctx.dtype = fetch, dtype
        matrix, inputs = fetch(), x.to(dtype)
        parts = [(inputs @ block.to(dtype)).to(x.dtype) for block in matrix.split(_block_width(matrix, dtype), 1)]
        y = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        return y if bias is None else y.add_(bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        matrix, dtype = ctx.fetch(), ctx.dtype
        width = _block_width(matrix, dtype)
        pairs = zip(grad.split(width, -1), matrix.split(width, 1), strict=True)
        total = reduce(Tensor.add_, ((part.to(dtype) @ block.to(dtype).T).float() for part, block in pairs))
        return total.to(grad.dtype), None, None, None


Wear = Callable[[str, Tensor], Tensor]
"""Takes a module's name and its matrix as (inputs, outputs), and returns the matrix to compute with."""


def _forward_name(module: nn.Module) -> str:
    return "_old_forward" if hasattr(module, "_old_forward") else "forward"  # Inside accelerate's wrap, if it has one.


class Precision:
    """A faster way to run a frozen model, which leaves its weights alone. They must not change while it is in use."""

    def __init__(self, model: Any, *, faithful: bool = False) -> None:
        self._model, self._faithful, self._room = model, faithful, KEPT_BYTES
        self._kept: dict[tuple[str, Wear | None], Tensor] = {}
        self._routed = {} if faithful else experts.routed(model, model.config.get_text_config().hidden_size)

    def _matrix(self, name: str, module: Any, device: torch.device, dtype: torch.dtype, wear: Wear | None) -> Tensor:
        if (name, wear) in self._kept:
            return self._kept[name, wear]
        stored = weights.read(self._model, f"{name}.weight") if module.weight.is_meta else module.weight.detach()
        matrix = oriented(module, stored.to(device))
        matrix = wear(name, matrix) if wear else matrix
        if matrix.numel() * dtype.itemsize <= self._room and not module.weight.is_meta:
            matrix = matrix.to(dtype)
            self._room -= matrix.nbytes
            self._kept[name, wear] = matrix
        return matrix

    def _product(self, name: str, module: Any, wear: Wear | None) -> Callable[[Tensor], Tensor] | None:
        weight = getattr(module, "weight", None)
        if type(module).forward not in (nn.Linear.forward, Conv1D.forward) or type(weight) is not nn.Parameter:
            return None
        if weight.requires_grad:  # An adapter in training.
            return None
        device = weights.device_of(module)
        dtype = (faithful_dtype if self._faithful else fast_dtype)(device, weight.dtype)
        if dtype == weight.dtype and (self._faithful or not (wear or weight.is_meta)):
            return None
        fetch = partial(self._matrix, name, module, device, dtype, wear)
        return lambda x: _FrozenProduct.apply(x, fetch, module.bias, dtype)

    def _stack(self, name: str, inputs_first: bool, device: torch.device, wear: Wear | None) -> Tensor:
        if (name, wear) in self._kept:
            return self._kept[name, wear]
        stack = weights.read(self._model, name).to(device)
        stack = experts.each(stack, inputs_first, partial(wear, name)) if wear else stack
        if stack.nbytes <= self._room and not self._model.get_parameter(name).is_meta:
            self._room -= stack.nbytes
            self._kept[name, wear] = stack
        return stack

    def _experts(self, name: str, module: Any, wear: Wear | None) -> Callable[..., Any] | None:
        """Worn or offloaded experts are fetched again for the backward pass, as in `_FrozenProduct`."""
        if not (wear or any(parameter.is_meta for parameter in module.parameters())):
            return None
        forward, device = getattr(module, _forward_name(module)), weights.device_of(module)

        def run(*args: Any, **kwargs: Any) -> Any:
            # An offloaded module's biases are gone again by the backward pass, too.
            others = (inner for inner, _ in module.named_parameters() if inner not in self._routed[name])
            values = {inner: weights.read(self._model, f"{name}.{inner}").to(device) for inner in others}
            values |= {i: self._stack(f"{name}.{i}", first, device, wear) for i, first in self._routed[name].items()}
            with ExitStack() as stack:
                for inner, value in values.items():
                    owner, _, attribute = inner.rpartition(".")
                    stack.enter_context(overriding(module.get_submodule(owner), attribute, value))
                return forward(*args, **kwargs)

        return partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)

    @contextmanager
    def applied(self, wear: Wear | None = None) -> Iterator[None]:
        head = self._model.get_output_embeddings()
        with ExitStack() as stack:
            for name, module in self._model.named_modules():
                make = self._experts if name in self._routed else self._product
                faster = make(name, module, None if module is head else wear)
                if isinstance(module, NewGELUActivation) and not self._faithful:
                    faster = partial(nn.functional.gelu, approximate="tanh")  # The same function, fused.
                if faster:
                    stack.enter_context(overriding(module, _forward_name(module), faster))
            yield


def working_precision(model: Any, *, faithful: bool = False) -> AbstractContextManager[None]:
    return Precision(model, faithful=faithful).applied()
