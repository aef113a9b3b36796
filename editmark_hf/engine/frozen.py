"""Running a caller's model frozen and in eval mode, and handing it back as it was."""

import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from ..errors import EditMarkError, first_line
from ..modeling.weights import override_attribute
from .oom import translate_oom


@contextmanager
def frozen_eval(model: nn.Module) -> Iterator[None]:
    """Put a model in eval mode, with no gradients, autocast or compiled code, and restore all that afterwards."""
    devices = {parameter.device.type for parameter in model.parameters()} - {"meta"}
    with (
        _translate_model_errors(model),
        translate_oom(),
        ExitStack() as stack,
        torch.inference_mode(False),
        torch.no_grad(),
    ):
        stack.enter_context(torch.compiler.set_stance("force_eager"))  # Compiled code ignores hooks added later.
        stack.enter_context(_without_inference_tensors(model))
        stack.enter_context(_without_cudnn_attention())
        frozen = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
        stack.enter_context(torch.random.fork_rng(devices=[]))  # Some models draw for layer drop even in eval mode.
        for device in devices:
            stack.enter_context(torch.autocast(device, enabled=False))
        for module in model.modules():
            stack.enter_context(override_attribute(module, "training", False))
            if getattr(module, "support_avx512bf16_for_cpu", False):
                # In eval mode, bitsandbytes would permanently repack this weight, and round its scales.
                stack.enter_context(override_attribute(module, "support_avx512bf16_for_cpu", False))
            if original := vars(module).get("_original_forward"):  # accelerate's mixed precision wraps it in autocast.
                stack.enter_context(override_attribute(module, "forward", original))
        try:
            _require_grad(model, frozen, False)
            yield
        finally:
            _require_grad(model, frozen, True)


@contextmanager
def _translate_model_errors(model: nn.Module) -> Iterator[None]:
    """Raise an error of ours for one that came from inside the model, or from transformers' generation."""
    try:
        yield
    except EditMarkError:
        raise
    except Exception as error:
        modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
        if not any(
            name.startswith(("transformers.models.", "transformers.generation", "transformers_modules"))
            for name in modules
        ):
            raise
        raise EditMarkError(
            f"{type(model).__name__} fails when it is run here ({type(error).__name__}: {first_line(error)}). "
            "Check that it generates text with this version of transformers. A suspect can be served and asked."
        ) from error


@contextmanager
def _without_cudnn_attention() -> Iterator[None]:
    """Leave attention to torch's other kernels. cuDNN's builds a plan for each new shape, and we run hundreds."""
    backends = torch.backends.cuda
    switched = backends.cudnn_sdp_enabled() and backends.math_sdp_enabled()  # The plain kernel takes any input.
    if switched:
        backends.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        if switched:
            backends.enable_cudnn_sdp(True)


def _require_grad(model: nn.Module, names: list[str], value: bool) -> None:
    for name in names:  # By name, because offloading replaces the parameter objects.
        model.get_parameter(name).requires_grad_(value)


@contextmanager
def _without_inference_tensors(model: nn.Module) -> Iterator[None]:
    """Replace inference-mode tensors, which autograd refuses, by ordinary ones over the same memory."""
    aliases: dict[int, Tensor] = {}  # Tied weights stay tied.
    with ExitStack() as stack:
        for module in model.modules():
            registered = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
            for name, tensor in [*registered, *vars(module).items()]:
                if type(tensor) in (Tensor, nn.Parameter) and tensor.is_inference():
                    stack.callback(setattr, module, name, tensor)
                    setattr(module, name, aliases.setdefault(id(tensor), _ordinary_alias(tensor)))
        yield


def _ordinary_alias(tensor: Tensor) -> Tensor:
    alias = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
    alias.set_(tensor.untyped_storage(), tensor.storage_offset(), tensor.shape, tensor.stride())
    return nn.Parameter(alias, requires_grad=False) if isinstance(tensor, nn.Parameter) else alias
