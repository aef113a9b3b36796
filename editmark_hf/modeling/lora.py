"""A model's LoRA: reading and writing a layer's factors, and adding layers or rank in a way that can be undone.

A layer adds `scaling` × B A to its base weight, with A as (rank, inputs) and B as (outputs, rank).
"""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import EditMarkError
from . import weights
from .backup import WeightBackup
from .projections import is_adapter_layer, is_inputs_first

SERVED_RANKS = (8, 16, 32, 64)  # The values of vLLM's `max_lora_rank` that we go up to.


def has_adapter(model: nn.Module) -> bool:
    return bool(getattr(model, "_hf_peft_config_loaded", False)) or any(map(is_adapter_layer, model.modules()))


def active_adapters(model: nn.Module) -> list[str]:
    """Return the names of the adapters that are switched on in any layer."""
    layers: Iterator[Any] = filter(is_adapter_layer, model.modules())
    return sorted({name for layer in layers if not layer.disable_adapters for name in layer.active_adapters})


def plain_adapter(layer: Any) -> str | None:
    """Return the name of the one ordinary LoRA that a module is running, or None if it does anything else."""
    if not (is_adapter_layer(layer) and hasattr(layer, "lora_A")) or layer.merged or layer.disable_adapters:
        return None
    active = [name for name in layer.active_adapters if name in layer.lora_A]
    return active[0] if len(active) == 1 and active[0] not in layer.lora_variant else None


def plain_lora_modules(model: nn.Module) -> list[str]:
    """Return the names of the modules that are running one ordinary LoRA."""
    return [name for name, module in model.named_modules() if plain_adapter(module)]


def lora_config(model: Any) -> Any:
    return model.peft_config[active_adapters(model)[0]]


def lora_layers(model: nn.Module) -> dict[str, Any]:
    """Return the layers of the active LoRA, by name."""
    adapter = active_adapters(model)[0]
    modules = model.named_modules()
    return {name: layer for name, layer in modules if is_adapter_layer(layer) and adapter in getattr(layer, "r", ())}


def lora_rank(model: nn.Module) -> int:
    """Return the active LoRA's highest rank, which is the one that a server must allow."""
    adapter = active_adapters(model)[0]
    return max(layer.r[adapter] for layer in lora_layers(model).values())


def factor_names(model: nn.Module, module: str) -> tuple[str, str]:
    """Return the names of the parameters A and B of one linear layer."""
    adapter = plain_adapter(model.get_submodule(module))
    return f"{module}.lora_A.{adapter}.weight", f"{module}.lora_B.{adapter}.weight"


def all_factor_names(model: nn.Module) -> list[str]:
    """Return the names of A and B in every module that is running one ordinary LoRA."""
    return [name for module in plain_lora_modules(model) for name in factor_names(model, module)]


def _scaling(model: nn.Module, module: str) -> float:
    layer: Any = model.get_submodule(module)
    return float(layer.scaling[plain_adapter(layer)])


def read_factors(model: nn.Module, module: str) -> tuple[Tensor, Tensor]:
    """Return float32 copies of a layer's A, and of its B times the scaling."""
    a, b = (weights.read(model, name).to(torch.float32, copy=True) for name in factor_names(model, module))
    return a, b.mul_(_scaling(model, module))


def write_factors(backup: WeightBackup, module: str, a: Tensor, scaled_b: Tensor) -> None:
    """Set a layer's factors, as `read_factors` gives them. Rolling back is the caller's job."""
    model = backup.model
    for name, values in zip(factor_names(model, module), (a, scaled_b / _scaling(model, module)), strict=True):
        dtype = backup.take(name).dtype
        if not values.to(dtype).isfinite().all():
            raise EditMarkError(f"The change overflows {dtype}. Load the adapter in bfloat16 or float32.")
        weights.write(model, name, values)


def add_within_rank(backup: WeightBackup, module: str, change: Tensor) -> None:
    """Add to B the part of an (outputs, inputs) change that lies along A's rows. A stays as it is."""
    a, b = read_factors(backup.model, module)
    inverse = torch.linalg.pinv((a @ a.T).cpu().double(), rtol=1e-6, hermitian=True).float().to(a.device)
    write_factors(backup, module, a, b + change.to(a) @ a.T @ inverse)


def _assign(undo: ExitStack, owner: Any, name: str, value: Any) -> None:
    """Set an attribute, or an item of a dict, until `undo` is closed."""
    if isinstance(owner, dict):
        undo.callback(owner.__setitem__, name, owner[name])
        owner[name] = value
    else:
        undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)


def _random_rows(rows: int, like: Tensor, seed: int) -> Tensor:
    """Draw rows for A, as PEFT starts them."""
    size = math.prod(like.shape[1:])
    drawn = torch.rand(rows, *like.shape[1:], generator=torch.Generator().manual_seed(seed), device="cpu")
    return ((2 * drawn - 1) / math.sqrt(size)).to(like)


def _seed(module: str) -> int:
    """Return a seed for a layer that is the same in every class of the model: the first number in its name."""
    return int(number[0]) if (number := re.search(r"\d+", module)) else 0


def _new_layer(model: Any, module: str, adapter: str, like: Tensor) -> Any:
    """Return a LoRA layer around a linear module, with B at zero. `like` is another layer's A."""
    from peft import LoraConfig, inject_adapter_in_model

    own = lora_config(model)
    base = model.get_submodule(module)
    # PEFT changes flags all over the model that it is given, so it gets one that holds this module alone.
    holder = nn.ModuleDict({"layer": base})
    vars(holder).update({name: getattr(model, name, False) for name in ("is_loaded_in_4bit", "is_loaded_in_8bit")})
    shared = {name: getattr(own, name) for name in ("r", "lora_alpha", "lora_dropout", "use_rslora", "lora_bias")}
    config = LoraConfig(target_modules=["layer"], fan_in_fan_out=is_inputs_first(base), **shared)
    with torch.random.fork_rng(devices=[]):
        layer: Any = inject_adapter_in_model(config, holder, adapter)["layer"]
    for factor in (layer.lora_A[adapter], layer.lora_B[adapter]):
        factor.to_empty(device=weights.device_of(base)).to(like.dtype).requires_grad_(like.requires_grad)
        for parameter in factor.parameters():
            parameter.detach().zero_()
    a = layer.lora_A[adapter].weight.detach()
    a.copy_(_random_rows(len(a), a, _seed(module)))
    return layer.train(base.training)


def _target_modules(model: Any) -> set[str]:
    """Return `target_modules` that name exactly the LoRA's layers: short names if those do, and else full ones."""
    layers = lora_layers(model)
    inside = tuple(f"{name}." for name, module in model.named_modules() if is_adapter_layer(module))
    others = [name for name, _ in model.named_modules() if name not in layers and not name.startswith(inside)]

    def shortest(name: str) -> str:
        parts = name.split(".")
        endings = (".".join(parts[start:]) for start in reversed(range(len(parts))))
        return next((one for one in endings if not any(f".{other}".endswith(f".{one}") for other in others)), name)

    return {*map(shortest, layers)}


def _add_layers(undo: ExitStack, model: Any, modules: Iterable[str]) -> None:
    adapter = active_adapters(model)[0]
    layers = lora_layers(model)
    if not (missing := [name for name in dict.fromkeys(modules) if name not in layers]):
        return
    like = next(
        value for name, value in model.named_parameters() if re.search(rf"\.lora_\w*A\.{re.escape(adapter)}\b", name)
    )
    for name in missing:
        if is_adapter_layer(model.get_submodule(name)):
            raise EditMarkError(f"Another adapter has a layer at {name}. Delete the adapters that aren't active first.")
        parent, _, attribute = name.rpartition(".")
        _assign(undo, model.get_submodule(parent), attribute, _new_layer(model, name, adapter, like))
    config = lora_config(model)
    _assign(undo, config, "target_modules", _target_modules(model))
    for setting in ("layers_to_transform", "layers_pattern", "exclude_modules"):
        _assign(undo, config, setting, None)


def _grow_layer(undo: ExitStack, name: str, layer: Any, adapter: str, rank: int, alpha: int, scaling: float) -> None:
    """Give a layer another rank and scaling, and leave its update as it is."""
    if adapter in layer.lora_A:
        places = [(layer.lora_A[adapter], "weight"), (layer.lora_B[adapter], "weight")]
        _assign(undo, layer.lora_A[adapter], "out_features", rank)
        _assign(undo, layer.lora_B[adapter], "in_features", rank)
    else:
        places = [(layer.lora_embedding_A, adapter), (layer.lora_embedding_B, adapter)]
    a, b = (getattr(owner, attribute) for owner, attribute in places)
    more = rank - len(a)
    grown_a = torch.cat([a.detach(), _random_rows(more, a, 1000 * rank + _seed(name))])
    grown_b = torch.cat([b.detach() * (layer.scaling[adapter] / scaling), b.new_zeros(len(b), more)], dim=1)
    for (owner, attribute), values in zip(places, (grown_a, grown_b), strict=True):
        _assign(undo, owner, attribute, nn.Parameter(values, a.requires_grad))
    if (bias := getattr(places[1][0], "bias", None)) is not None:
        scaled = bias.detach() * (layer.scaling[adapter] / scaling)
        _assign(undo, places[1][0], "bias", nn.Parameter(scaled, bias.requires_grad))
    for setting, value in ((layer.r, rank), (layer.lora_alpha, alpha), (layer.scaling, scaling)):
        _assign(undo, setting, adapter, value)


def _grow(undo: ExitStack, model: Any, rank: int) -> None:
    """Give every layer this rank, and one scaling. Servers may ignore `rank_pattern` and `alpha_pattern`."""
    adapter = active_adapters(model)[0]
    config = lora_config(model)
    layers = lora_layers(model)
    if all(layer.r[adapter] == rank for layer in layers.values()):
        return
    power = 0.5 if config.use_rslora else 1
    alpha = max(1, round(config.lora_alpha * (rank / config.r) ** power))
    for name, layer in layers.items():
        _grow_layer(undo, name, layer, adapter, rank, alpha, alpha / rank**power)
    settings: dict[str, Any] = {"r": rank, "lora_alpha": alpha, "rank_pattern": {}, "alpha_pattern": {}}
    for setting, value in settings.items():
        _assign(undo, config, setting, value)


@contextmanager
def extended(model: Any, modules: Iterable[str], rank: int | None, *, always_undo: bool = False) -> Iterator[None]:
    """Give the active LoRA a layer at each of the `modules`, and `rank` in all layers. Its logits don't change.

    That is undone if the block fails, or with `always_undo` in any case. A whole model has no rank, and is left alone.
    """
    with ExitStack() as undo:
        if rank:
            with torch.inference_mode(False), torch.no_grad():
                _add_layers(undo, model, modules)
                _grow(undo, model, rank)
        yield
        if not always_undo:
            undo.pop_all()
