"""Running a frozen model's matrix products in the precision that is fast on their device, or with perturbed weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

from ..modeling import lora, projections, weights
from ..modeling.projections import as_inputs_first, is_inputs_first, projection_shape
from ..modeling.weights import override_attribute

_MOST_SCORES = 1 << 24  # Beyond this many attention scores, the fused kernel runs, since it never holds them all.


def _attention_by_matmul(
    dtype: torch.dtype, query: Tensor, key: Tensor, value: Tensor, mask: Tensor, scale: float | None
) -> Tensor:
    """Compute attention as two plain matrix products in `dtype`."""
    scores = (query * (query.shape[-1] ** -0.5 if scale is None else scale)).to(dtype) @ key.to(dtype).mT
    lowest = torch.finfo(dtype).min / 2  # Finite, so that a row of padding alone gives no NaN.
    bias = torch.where(mask, 0, lowest).to(dtype) if mask.dtype == torch.bool else mask.to(dtype).clamp(min=lowest)
    return (scores.add_(bias).softmax(-1) @ value.to(dtype)).to(query.dtype)


def _decode_by_matmul(query: Tensor, key: Tensor, value: Tensor, scale: float | None) -> Tensor:
    """Attend from one new token to a whole KV cache. The heads that share keys go in one product."""
    grouped = query.reshape(*key.shape[:-2], -1, query.shape[-1])
    attended = _attention_by_matmul(query.dtype, grouped, key, value, query.new_zeros(()), scale)
    return attended.view(*query.shape[:-1], -1)


class _CpuAttention(TorchFunctionMode):
    """Replaces half-precision SDPA on a CPU, whose fused kernel is 2 to 10 times slower on short rows."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not nn.functional.scaled_dot_product_attention or len(args) != 3 or args[0].dtype.itemsize > 2:
            return func(*args, **kwargs)
        (query, key, value) = args
        mask = kwargs.get("attn_mask")
        options = {name for name, given in kwargs.items() if name not in ("attn_mask", "scale") and given}
        decoding = query.shape[-2] == 1
        # While decoding, converting the whole KV cache at each step would cost more than the products save.
        if (not decoding or self._dtype == query.dtype) and query.shape[:-1].numel() * key.shape[-2] <= _MOST_SCORES:
            if mask is not None and not options:
                return _attention_by_matmul(self._dtype, query, key, value, mask, kwargs.get("scale"))
            if mask is None and decoding and options <= {"enable_gqa"} and len(query) == len(key):
                return _decode_by_matmul(query, key, value, kwargs.get("scale"))
        wanted = self._dtype if self._dtype.itemsize > 2 and query.requires_grad else query.dtype
        if mask is not None and mask.is_floating_point():
            kwargs = kwargs | {"attn_mask": mask.to(wanted)}
        return func(*(part.to(wanted) for part in args), **kwargs).to(query.dtype)


def fast_attention(model: Any) -> AbstractContextManager[Any]:
    """Run attention faster inside the block, where a CPU can. It then rounds as transformers' eager attention does."""
    table = model.get_input_embeddings()
    device = weights.device_of(table)
    if device.type != "cpu" or table.weight.dtype.itemsize != 2:
        return nullcontext()
    return _CpuAttention(fast_dtype(device, table.weight.dtype))


# A model whose converted weights fit in this many bytes keeps them. A larger one converts them a block at a time.
KEPT_BYTES = 3 << 28
# A CPU's block stays in its cache until it is multiplied. An accelerator prefers few, large operations.
_CPU_BLOCK_WEIGHTS = 1 << 20
_DEVICE_BLOCK_WEIGHTS = 1 << 26

Perturbation = Callable[[str, Tensor], Tensor]
"""Takes a matrix's name and some of its columns as (..., inputs, outputs), perturbs them in place and returns them."""

Forward = Callable[..., Any]


@cache
def _native_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, probe, bool)() for probe in probes)


def fast_dtype(device: torch.device, stored: torch.dtype) -> torch.dtype:
    """Return the dtype in which a device multiplies fastest."""
    if device.type != "cpu" and stored.itemsize == 2:
        return stored
    return torch.bfloat16 if _native_bfloat16(device) else torch.float32


def lossless_dtype(device: torch.device, stored: torch.dtype) -> torch.dtype:
    """Return the fastest dtype that is no coarser than `stored`. A CPU may be 100 times faster in float32."""
    return stored if stored.itemsize > 2 or fast_dtype(device, stored) == stored else torch.float32


class _Workspace:
    """Multiplies by a matrix that must first be converted or perturbed, without a copy of the whole matrix.

    Every block is copied into one buffer. Allocating each anew would take a CPU longer than multiplying it.
    """

    def __init__(self) -> None:
        self._buffers: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def _copy(self, block: Tensor, dtype: torch.dtype) -> Tensor:
        """Copy a block into the buffer, in its stored layout. The copy lasts until the next one is made."""
        kind = (block.device, dtype)
        size = block.numel()
        if kind not in self._buffers or len(self._buffers[kind]) < size:
            self._buffers[kind] = torch.empty(size, device=block.device, dtype=dtype)
        buffer = self._buffers[kind][:size]
        transposed = block.stride(0) < block.stride(1)
        return (buffer.view(block.T.shape).T if transposed else buffer.view(block.shape)).copy_(block)

    def product(
        self, x: Tensor, matrix: Tensor, dtype: torch.dtype, perturb: Callable[[Tensor], Tensor] | None = None
    ) -> Tensor:
        """Compute x @ matrix in `dtype`, and return it in x's.

        The result is never a view, since autograd wouldn't let a model change that in place.
        """
        if matrix.dtype == dtype and perturb is None:
            return (x.contiguous().to(dtype) @ matrix).to(x.dtype)
        rows = x.reshape(-1, x.shape[-1]).to(dtype)
        most = _CPU_BLOCK_WEIGHTS if matrix.device.type == "cpu" else _DEVICE_BLOCK_WEIGHTS
        width = max(1, most // len(matrix))
        result = x.new_empty(*x.shape[:-1], matrix.shape[1])
        columns = result.view(len(rows), matrix.shape[1])
        for block, into in zip(matrix.split(width, 1), columns.split(width, 1), strict=True):
            values = self._copy(block, dtype)
            into.copy_(rows @ (perturb(values) if perturb else values))
        return result


class _FrozenProduct(torch.autograd.Function):
    """A product with frozen weights. It saves nothing, so that no converted or offloaded copy of them piles up."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Forward, backward: Forward) -> Tensor:
        ctx.product = backward
        result: Tensor = forward(x)
        return result

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.product(gradient), None, None


def _forward_name(module: nn.Module) -> str:
    """Return the attribute that holds a module's own forward pass, inside accelerate's wrapper if it has one."""
    return "_old_forward" if hasattr(module, "_old_forward") else "forward"


def _is_frozen_projection(module: nn.Module) -> bool:
    """Say whether a module is a frozen Linear or Conv1D, plain or in bitsandbytes' bits."""
    weight = getattr(module, "weight", None)
    ordinary = type(module).forward in (nn.Linear.forward, Conv1D.forward) and type(weight) is nn.Parameter
    return (ordinary or weights.is_bitsandbytes(module)) and not weight.requires_grad  # type: ignore[union-attr]


def _is_mergeable_lora(layer: Any) -> bool:
    """Say whether a module is a frozen LoRA layer that does just what its merged weight would."""
    if not (adapter := lora.plain_adapter(layer)) or not _is_frozen_projection(layer.base_layer):
        return False
    plain = not any(hasattr(part, "_hf_hook") for part in layer.modules()) and layer.lora_B[adapter].bias is None
    return plain and not any(parameter.requires_grad for parameter in layer.parameters())


class Precision:
    """A faster way to run a frozen model, which leaves its weights alone. They must not change while it is in use.

    With `lossless`, no product is coarser than the checkpoint's dtype.
    """

    def __init__(self, model: Any, *, lossless: bool = False) -> None:
        self._model = model
        self._lossless = lossless
        self._workspace = _Workspace()
        head = model.get_output_embeddings()
        self._head_parts = set() if head is None else {*head.modules()}
        hidden = model.config.get_text_config().hidden_size
        self._experts_by_module = {} if lossless else projections.find_experts(model, hidden)
        self._projections = {name: module for name, module in model.named_modules() if _is_frozen_projection(module)}
        self._dtypes = {name: self._dtype_for(module) for name, module in self._projections.items()}
        shapes = {name: projection_shape(module) for name, module in self._projections.items()}
        size = sum(math.prod(shapes[name]) * self._dtypes[name].itemsize for name in shapes)
        self._converted: dict[str, Tensor] | None = {} if size <= KEPT_BYTES else None
        # Where converted weights are kept, a LoRA is merged into them and then costs no time. These are its layers, by
        # their base layers' names.
        self._merged: dict[str, nn.Module] = {}
        if self._converted is not None and not lossless:
            layers = ((name, module) for name, module in model.named_modules() if _is_mergeable_lora(module))
            self._merged = {f"{name}.base_layer": module for name, module in layers}
        table = model.get_input_embeddings()
        fuse = not lossless or table.weight.dtype.itemsize > 2  # In half precision, a fused GELU rounds differently.
        self._activations = [module for module in model.modules() if fuse and isinstance(module, NewGELUActivation)]

    def _dtype_for(self, module: Any) -> torch.dtype:
        stored = (self._model.get_input_embeddings() if weights.is_bitsandbytes(module) else module).weight.dtype
        return (lossless_dtype if self._lossless else fast_dtype)(weights.device_of(module), stored)

    def _matrix(self, name: str, device: torch.device) -> Tensor:
        """Return a projection's weights as (inputs, outputs), already converted if there is room to keep them so."""
        module: Any = self._projections[name]
        if module.weight.is_meta:  # Offloaded, and this is the backward pass.
            return as_inputs_first(module, weights.read(self._model, f"{name}.weight").to(device))
        if self._converted and name in self._converted:
            return self._converted[name]
        stored = weights.dequantised(module) if weights.is_bitsandbytes(module) else module.weight.detach()
        if self._converted is None or hasattr(module, "_hf_hook"):  # accelerate may take the weights away again.
            return as_inputs_first(module, stored)
        if name in self._merged:
            a, b = lora.read_factors(self._model, name.removesuffix(".base_layer"))
            stored = stored.float().addmm(a.T, b.T) if is_inputs_first(module) else stored.float().addmm(b, a)
        self._converted[name] = as_inputs_first(module, stored).to(self._dtypes[name])
        return self._converted[name]

    def _project(self, name: str, perturb: Perturbation | None, x: Tensor) -> Tensor:
        """Run a projection. Its gradient uses the unperturbed weights, as a straight-through estimator does."""
        dtype = self._dtypes[name]
        bias = self._projections[name].bias
        device = x.device

        def forward(x: Tensor) -> Tensor:
            own_perturb = partial(perturb, name) if perturb else None
            y = self._workspace.product(x, self._matrix(name, device), dtype, own_perturb)
            return y if bias is None else y.add_(bias)

        def backward(gradient: Tensor) -> Tensor:
            return self._workspace.product(gradient, self._matrix(name, device).T, dtype)

        return _FrozenProduct.apply(x, forward, backward) if x.requires_grad else forward(x)

    def _experts_forward(self, name: str, module: nn.Module, perturb: Perturbation | None) -> Forward:
        """Return a forward pass for perturbed or offloaded experts. They are fetched again for the backward pass."""
        own = getattr(module, _forward_name(module))
        device = weights.device_of(module)
        stacks = {f"{name}.{inner}": inputs_first for inner, inputs_first in self._experts_by_module[name].items()}

        def run(*args: Any, **kwargs: Any) -> Any:
            with ExitStack() as stack:
                # An offloaded module's biases are gone again by the backward pass, too.
                for full, _ in list(module.named_parameters(name)):
                    values = weights.read(self._model, full).to(device, copy=bool(perturb) and full in stacks)
                    if perturb and full in stacks:
                        perturb(full, values if stacks[full] else values.mT)
                    owner, _, attribute = full.rpartition(".")
                    stack.enter_context(override_attribute(self._model.get_submodule(owner), attribute, values))
                return own(*args, **kwargs)

        return partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)

    def _replacements(self, perturb: Perturbation | None) -> Iterator[tuple[nn.Module, Forward]]:
        """Yield each module that needs another forward pass than its own, with that pass."""
        for name, module in self._projections.items():
            own_perturb = None if module in self._head_parts or ".lora_" in name else perturb
            offloaded = module.weight.is_meta and not self._lossless
            if name in self._merged:
                yield self._merged[name], partial(self._project, name, own_perturb)
            elif own_perturb or offloaded or self._dtypes[name] != module.weight.dtype:
                yield module, partial(self._project, name, own_perturb)
        for name in self._experts_by_module:
            module = self._model.get_submodule(name)
            if perturb or any(parameter.is_meta for parameter in module.parameters()):
                yield module, self._experts_forward(name, module, perturb)
        for module in self._activations:
            yield module, partial(nn.functional.gelu, approximate="tanh")  # The same function, fused.

    @contextmanager
    def applied(self, perturb: Perturbation | None = None) -> Iterator[None]:
        """Run the model this way inside the block, with `perturb` on every matrix but the head and a LoRA's."""
        with ExitStack() as stack:
            if not self._lossless:
                stack.enter_context(fast_attention(self._model))
            for module, forward in list(self._replacements(perturb)):
                stack.enter_context(override_attribute(module, _forward_name(module), forward))
            yield


def working_precision(model: Any, *, lossless: bool = False) -> AbstractContextManager[None]:
    """Run a frozen model in its device's fast dtype inside the block. See `Precision`."""
    return Precision(model, lossless=lossless).applied()
