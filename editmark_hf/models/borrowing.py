"""Using a caller's model and handing it back as it was found."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn


@contextmanager
def overriding(target: Any, name: str, value: Any) -> Iterator[None]:
    """Shadow one attribute of an object for a while."""
    own = vars(target)
    had, before = name in own, own.get(name)
    own[name] = value
    try:
        yield
    finally:
        if had:
            own[name] = before
        else:
            del own[name]


@contextmanager
def borrowed(model: nn.Module) -> Iterator[None]:
    """Evaluation mode, frozen parameters and no gradients, whatever the caller's modes; then all as before."""
    frozen = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    devices = {parameter.device.type for parameter in model.parameters()} - {"meta"}
    with ExitStack() as stack, torch.inference_mode(False), torch.no_grad():
        stack.enter_context(torch.random.fork_rng(devices=[]))  # Some models draw for layer drop even in eval mode.
        for device in devices:
            stack.enter_context(torch.autocast(device, enabled=False))
        for module in model.modules():
            stack.enter_context(overriding(module, "training", False))
        try:
            _require_grad(model, frozen, False)
            yield
        finally:
            _require_grad(model, frozen, True)


def _require_grad(model: nn.Module, names: list[str], value: bool) -> None:
    for name in names:  # By name, because offloading replaces the parameter objects.
        parameter = model.get_parameter(name)
        with torch.inference_mode(parameter.is_inference()):
            parameter.requires_grad_(value)
