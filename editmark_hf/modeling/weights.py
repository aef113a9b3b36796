"""Reading, writing and hashing a model's weights, whether they are on a device or offloaded by accelerate."""

import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import EditMarkError
from ..io.cache import tensor_digest
from .projections import is_adapter_layer, is_projection, tied_names

_SAMPLED_WORDS = 1024


def _hooks(module: nn.Module) -> list[Any]:
    """Return accelerate's hooks on a module."""
    outer = getattr(module, "_hf_hook", None)
    return list(getattr(outer, "hooks", [outer] if outer else []))


def _offload_entry(model: nn.Module, name: str) -> tuple[Any, Any, str]:
    """Return accelerate's hook that loads an offloaded parameter, the mapping that holds it, and its key in that."""
    parts = name.split(".")
    for cut in reversed(range(len(parts))):
        for hook in _hooks(model.get_submodule(".".join(parts[:cut]))):
            store = getattr(hook, "weights_map", None)
            key = ".".join(parts[cut:])
            if store is not None:
                while hasattr(store, "prefix"):
                    store, key = store.dataset, store.prefix + key
                return hook, store, key
    raise EditMarkError(f"{name} has no values: it is on the meta device. Load the model with from_pretrained.")


def read(model: nn.Module, name: str) -> Tensor:
    """Return a parameter's real values. This is not a copy: never change it in place."""
    parameter = model.get_parameter(name)
    if not parameter.is_meta:
        return parameter.detach()
    _, store, key = _offload_entry(model, name)
    values: Tensor = store[key]
    return values.detach().to(parameter.dtype)


def write(model: nn.Module, name: str, values: Tensor) -> None:
    """Set a parameter, rounding to its dtype. An offloaded one that is tied is set under each of its names."""
    listed = getattr(model, "all_tied_weights_keys", None) or {}
    for own in [name, *(tied_names(model, name) if name in {*listed, *listed.values()} else ())]:
        _write_one(model, own, values)


def _write_one(model: nn.Module, name: str, values: Tensor) -> None:
    parameter = model.get_parameter(name)
    if not parameter.is_meta:
        with torch.inference_mode(parameter.is_inference()):
            parameter.detach().copy_(values)
        return
    # An entry in memory wins over the file on disk, which may be the user's own checkpoint and must not change.
    hook, store, key = _offload_entry(model, name)
    getattr(store, "state_dict", store)[key] = values.detach().to("cpu", parameter.dtype, copy=True).contiguous()
    # accelerate 1.10 keeps an offloaded, tied parameter under its null pointer, and would go on running the old values.
    (getattr(hook, "tied_params_map", None) or {}).pop(parameter.data_ptr(), None)


def is_bitsandbytes(module: nn.Module) -> bool:
    """Say whether a module is a Linear whose weight bitsandbytes has quantised."""
    return isinstance(module, nn.Linear) and type(module.weight).__name__ in ("Params4bit", "Int8Params")


def dequantised(module: Any) -> Tensor:
    """Return the weight of a bitsandbytes Linear, as (outputs, inputs)."""
    if getattr(module, "quant_state", None) is None:
        scales = module.state.SCB if module.weight.SCB is None else module.weight.SCB
        return module.weight.data * (scales[:, None] / 127)
    from bitsandbytes.functional import dequantize_4bit

    if getattr(module.weight.quant_state, "packing_format_for_cpu", False):
        return _dequantised_from_cpu_layout(module.weight.data, module.weight.quant_state)
    return dequantize_4bit(module.weight.data, module.weight.quant_state)


def _dequantised_from_cpu_layout(packed: Tensor, state: Any) -> Tensor:
    """Dequantise a 4-bit weight that bitsandbytes repacked when it ran in eval mode on a CPU with native bfloat16.

    Its own `dequantize_4bit` misreads this layout, in which the scales are transposed and each 32 bytes hold two
    columns of 32 rows: the first 16 rows in their low halves, and the others in their high halves.
    """
    rows, columns = state.shape
    tiles = packed.view(rows // 32, columns // 2, 16, 2)
    codes = torch.cat([tiles & 15, tiles >> 4], dim=2).transpose(1, 2).reshape(rows, -1, state.blocksize)
    values: Tensor = state.code[codes.int()] * state.absmax.T[..., None]
    return values.view(rows, columns).to(state.original_dtype)


def read_base_weight(model: nn.Module, name: str) -> Tensor:
    """Return the weight of the linear module `name`, without any adapter's update. Never change it in place."""
    module = model.get_submodule(name)
    if is_adapter_layer(module):
        return read_base_weight(model, f"{name}.base_layer")
    return dequantised(module) if is_bitsandbytes(module) else read(model, f"{name}.weight")


def device_of(module: nn.Module) -> torch.device:
    """Return the device that a module computes on, which for an offloaded one isn't that of its weights."""
    for part in module.modules():
        for hook in _hooks(part):
            if getattr(hook, "execution_device", None) is not None:
                return torch.device(hook.execution_device)
    return next(module.parameters()).device


def has_towers(model: Any) -> bool:
    """Say whether a model has more than a language model in it, such as a vision or audio encoder."""
    config = getattr(model, "config", None)
    return hasattr(config, "get_text_config") and config.get_text_config() is not config  # type: ignore[union-attr]


def _text_parameters(model: Any) -> dict[str, nn.Parameter]:
    parts = (model.get_decoder(), model.get_output_embeddings()) if has_towers(model) else (model,)
    own = {id(parameter) for part in parts for parameter in part.parameters()}
    return {name: parameter for name, parameter in model.named_parameters() if id(parameter) in own}


def devices(model: nn.Module) -> list[torch.device]:
    """Return every device that the model computes on."""
    return list(dict.fromkeys(device_of(module) for module in model.modules() if is_projection(module)))


def _require_finite(name: str, tensor: Tensor) -> None:
    if tensor.numel() and not torch.stack(torch.aminmax(tensor)).isfinite().all():
        raise EditMarkError(f"{name} holds NaN or infinite weights. Load a sound checkpoint, or use bfloat16.")


def _row_and_column_sums(tensor: Tensor) -> Tensor:
    """Return a matrix's row sums and column sums, and a sample of it, all as wrapping 32-bit integers."""
    rows = tensor.contiguous().view(-1, tensor.shape[-1]) if tensor.ndim > 1 and tensor.numel() else None
    if rows is None or rows.shape[1] * rows.itemsize % 4 or rows.storage_offset() * rows.itemsize % 4:
        return tensor
    words = rows.view(torch.int32)
    sample = words.flatten()[:: words.numel() // _SAMPLED_WORDS | 1]
    return torch.cat([words.sum(0, dtype=torch.int32), words.sum(1, dtype=torch.int32), sample])


def checksum(model: nn.Module, *, without: str = "") -> str:
    """Identify the language model's parameters for the cache, in the same pass that proves them finite.

    Each is reduced on its own device, in exact arithmetic, so only kilobytes of it are copied and hashed. Any
    accidental change shows. A forger could get past it, so what is stored or trusted uses `model_digest`.
    """
    digests = []
    for name in _text_parameters(model):
        tensor = read(model, name)
        _require_finite(name, tensor)
        if name != without:
            digests.append(tensor_digest(_row_and_column_sums(tensor)))
    return hashlib.sha256("\n".join(digests).encode()).hexdigest()


def model_digest(model: nn.Module, *, without: str = "", towers: bool = False) -> str:
    """Return the SHA-256 of the parameters' values, in the same pass that proves them finite.

    It leaves out their names, which change between releases of transformers, and any tower, which one class loads and
    another doesn't. Stored patches depend on it.
    """

    def hash_parameter(name: str) -> str:
        tensor = read(model, name)
        _require_finite(name, tensor)
        return "" if name == without else tensor_digest(tensor)

    names = dict(model.named_parameters()) if towers else _text_parameters(model)
    with ThreadPoolExecutor(min(4, torch.get_num_threads())) as pool:  # hashlib releases the GIL.
        # Operations on MPS from several threads can abort the process.
        mapper = map if any(device.type == "mps" for device in devices(model)) else pool.map
        return hashlib.sha256("\n".join(sorted(mapper(hash_parameter, names))).encode()).hexdigest()


@contextmanager
def override_attribute(target: Any, name: str, value: Any) -> Iterator[None]:
    """Set an instance attribute inside the block, bypassing `nn.Module.__setattr__`, and then restore it."""
    own = vars(target)
    had = name in own
    before = own.get(name)
    own[name] = value
    try:
        yield
    finally:
        if had:
            own[name] = before
        else:
            del own[name]


def map_matrices(stack: Tensor, inputs_first: bool, change: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply `change` to a matrix, or to each in a stack of experts. It takes and returns (inputs, outputs)."""
    changed = torch.empty_like(stack, memory_format=torch.contiguous_format)
    for old, new in zip(stack.reshape(-1, *stack.shape[-2:]), changed.view(-1, *stack.shape[-2:]), strict=True):
        new.copy_(change(old) if inputs_first else change(old.T).T)
    return changed
