"""Running a frozen model's matrix products in the precision that is fast on their device."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from . import experts, weights
from .attention import CpuAttention
from .borrowing import overriding
from .shaking import Shaker, rms, sampled
from .site import oriented

# Converted and worn weights are kept up to this size. The rest are converted a block at a time, forward and backward.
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


Forward = Callable[..., Any]


class Precision:
    """A faster way to run a frozen model, which leaves its weights alone. They must not change while it is in use.

    `recurring` names the kinds of wear that many passes will take turns on. They share the room alike. A matrix that
    finds none is worn again at each pass, unless that pass may shake it instead.
    """

    def __init__(self, model: Any, *, faithful: bool = False, recurring: Collection[Wear] = ()) -> None:
        self._model, self._faithful, self._shaker = model, faithful, Shaker()
        # Unworn weights need a copy only if their dtype is slow. Beside worn ones, they get as much again as each kind.
        self._room: dict[Wear | None, int] = defaultdict(lambda: KEPT_BYTES // max(1, len(recurring)))
        self._kept: dict[tuple[str, Wear | None], Tensor] = {}
        self._errors: dict[tuple[str, Wear | None], Tensor] = {}
        self._routed = {} if faithful else experts.routed(model, model.config.get_text_config().hidden_size)
        table = model.get_input_embeddings()
        device = weights.device_of(table)
        self._attention = None if faithful or device.type != "cpu" else fast_dtype(device, table.weight.dtype)

    def _keeps(self, name: str, wear: Wear | None, dtype: torch.dtype) -> bool:
        """Whether a parameter has its copy, or there is room for one."""
        parameter = self._model.get_parameter(name)
        fits = not parameter.is_meta and parameter.numel() * dtype.itemsize <= self._room[wear]
        return fits or (name, wear) in self._kept

    def _values(self, name: str, wear: Wear | None, dtype: torch.dtype, make: Callable[[], Tensor]) -> Tensor:
        if (name, wear) not in self._kept:
            if not self._keeps(name, wear, dtype):
                return make()
            self._kept[name, wear] = make().to(dtype)
            self._room[wear] -= self._kept[name, wear].nbytes
        return self._kept[name, wear]

    def _product(self, name: str, module: Any, wear: Wear | None, shake: bool) -> Forward | None:
        weight, parameter = getattr(module, "weight", None), f"{name}.weight"
        if type(module).forward not in (nn.Linear.forward, Conv1D.forward) or type(weight) is not nn.Parameter:
            return None
        if weight.requires_grad:  # An adapter in training.
            return None
        device = weights.device_of(module)
        dtype = (faithful_dtype if self._faithful else fast_dtype)(device, weight.dtype)
        if dtype == weight.dtype and (self._faithful or not (wear or weight.is_meta)):
            return None

        def matrix(wear: Wear | None) -> Tensor:
            stored = weights.read(self._model, parameter) if module.weight.is_meta else module.weight.detach()
            values = oriented(module, stored.to(device))
            return wear(name, values) if wear else values

        def product(x: Tensor, wear: Wear | None) -> Tensor:
            if wear is None and dtype == weight.dtype:  # There is nothing to keep.
                return _FrozenProduct.apply(x, partial(matrix, None), module.bias, dtype)
            fetch = partial(self._values, parameter, wear, dtype, partial(matrix, wear))
            return _FrozenProduct.apply(x, fetch, module.bias, dtype)

        def forward(x: Tensor) -> Tensor:
            if not (wear and shake) or self._keeps(parameter, wear, dtype):
                return product(x, wear)
            if (name, wear) not in self._errors:
                some = sampled(matrix(None))
                self._errors[name, wear] = rms(wear(name, some) - some) * len(some) ** 0.5
            return self._shaker.shaken(product(x, None), rms(x, -1) * self._errors[name, wear])

        return forward

    def _experts(self, name: str, module: Any, wear: Wear | None, shake: bool) -> Forward | None:
        """Worn or offloaded experts are fetched again for the backward pass, as in `_FrozenProduct`."""
        offloaded = any(parameter.is_meta for parameter in module.parameters())
        if not (wear or offloaded):
            return None
        own, device = getattr(module, _forward_name(module)), weights.device_of(module)
        stacks = {f"{name}.{inner}": inputs_first for inner, inputs_first in self._routed[name].items()}
        dtype = self._model.get_parameter(next(iter(stacks))).dtype

        def read(full: str, wear: Wear | None) -> Tensor:
            values = weights.read(self._model, full).to(device)
            return experts.each(values, stacks[full], partial(wear, full)) if wear else values

        def run(wear: Wear | None, *args: Any, **kwargs: Any) -> Any:
            with ExitStack() as stack:
                # An offloaded module's biases are gone again by the backward pass, too.
                for full, _ in list(module.named_parameters(name)):
                    worn = wear and full in stacks
                    value = self._values(full, wear, dtype, partial(read, full, wear)) if worn else read(full, None)
                    owner, _, attribute = full.rpartition(".")
                    stack.enter_context(overriding(self._model.get_submodule(owner), attribute, value))
                return own(*args, **kwargs)

        def forward(*args: Any, **kwargs: Any) -> Any:
            missing = sum(self._model.get_parameter(full).nbytes for full in stacks if (full, wear) not in self._kept)
            again = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
            if not (wear and shake) or (not offloaded and missing <= self._room[wear]):
                return again(wear, *args, **kwargs)
            if (name, wear) not in self._errors:
                values = {full: weights.read(self._model, full) for full in stacks}
                self._errors[name, wear] = experts.relative_error(values, stacks, wear).to(device)
            output = again(None, *args, **kwargs) if offloaded else own(*args, **kwargs)
            if not isinstance(output, Tensor):
                return output
            return self._shaker.shaken(output, rms(output, -1) * self._errors[name, wear])

        return forward

    def _plan(self, wear: Wear | None, shake: bool) -> Iterator[tuple[nn.Module, Forward]]:
        head = self._model.get_output_embeddings()
        for name, module in self._model.named_modules():
            make = self._experts if name in self._routed else self._product
            faster = make(name, module, None if module is head else wear, shake)
            if isinstance(module, NewGELUActivation) and not self._faithful:
                faster = partial(nn.functional.gelu, approximate="tanh")  # The same function, fused.
            if faster:
                yield module, faster

    @contextmanager
    def applied(self, wear: Wear | None = None, shake: bool = False) -> Iterator[None]:
        with ExitStack() as stack:
            if self._attention:
                stack.enter_context(CpuAttention(self._attention))
            for module, faster in list(self._plan(wear, shake)):
                stack.enter_context(overriding(module, _forward_name(module), faster))
            yield


def working_precision(model: Any, *, faithful: bool = False) -> AbstractContextManager[None]:
    return Precision(model, faithful=faithful).applied()
