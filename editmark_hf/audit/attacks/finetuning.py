"""Attacks by fine-tuning, on batches of 4 x 64 tokens."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import cast

import torch
from torch import Tensor, nn

from ...compat import peft_problem
from ...engine import memory
from ...engine.precision import fast_dtype, working_precision
from ...modeling.generation import context_length, input_device
from ..target import AttackedModel, NotApplicableError

_ROWS = 4
_LENGTH = 64
LORA_RATE = 2e-4
FULL_RATE = 2e-5


def _losses(attacked: AttackedModel, steps: int, phase: str) -> Iterator[Tensor]:
    """Yield the language-modelling loss on a random batch of the thief's text, once for each step."""
    generator = torch.Generator().manual_seed(0)
    windows = attacked.text.unfold(0, min(_LENGTH, context_length(attacked.model)), 1)
    for step in range(steps):
        attacked.progress(phase, step, steps)
        chosen = torch.randint(len(windows), (_ROWS,), generator=generator, device="cpu")
        ids = windows[chosen].to(input_device(attacked.model))
        logits = attacked.model(input_ids=ids, use_cache=False).logits[:, :-1].flatten(0, 1).float()
        yield nn.functional.cross_entropy(logits, ids[:, 1:].flatten().to(logits.device))
    attacked.progress(phase, steps, steps)


def require_trainable(attacked: AttackedModel) -> None:
    if any(parameter.is_meta for parameter in attacked.model.parameters()):
        raise NotApplicableError("can't train an offloaded model")


def _take_all(attacked: AttackedModel) -> list[str]:
    """Back up every matrix of the blocks, and return their names."""
    require_trainable(attacked)
    names = list(attacked.matrices())
    for name in names:
        attacked.take(name)
    return names


def lora(attacked: AttackedModel, steps: float) -> None:
    adapt(attacked, _losses(attacked, int(steps), "LoRA"))


def adapt(attacked: AttackedModel, losses: Iterator[Tensor]) -> None:
    """Train a rank-8 LoRA on the blocks' linear modules and experts, a step for each loss, and merge it."""
    if problem := peft_problem():
        raise NotApplicableError(problem)
    from peft import LoraConfig, LoraModel

    _take_all(attacked)
    names = list(attacked.projections())
    model = attacked.model
    transposed = not isinstance(model.get_submodule(names[0]), nn.Linear)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        targets = {"target_modules": names, "target_parameters": list(attacked.stacks()) or None}
        tuner = LoraModel(model, LoraConfig(r=8, lora_alpha=16, fan_in_fan_out=transposed, **targets), "thief")
    try:
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        for parameter in trained:
            parameter.data = parameter.data.float()  # Adam's steps would vanish in half precision.
        optimiser = torch.optim.AdamW(trained, lr=LORA_RATE)
        with working_precision(model), torch.enable_grad():
            for loss in losses:
                loss.backward()
                optimiser.step()
                optimiser.zero_grad()
        tuner.merge_adapter()
    finally:
        tuner.unload()
        vars(model).pop("peft_config", None)


def _master_weights(parameters: list[nn.Parameter]) -> dict[nn.Parameter, Tensor]:
    """Return each parameter in float32: on its own device if they all fit there twice over, or else on the CPU."""
    size = 4 * sum(parameter.numel() for parameter in parameters)
    devices = {parameter.device for parameter in parameters}
    places = {device: memory.device_with_room([device], 2 * size) for device in devices}
    return {
        parameter: parameter.detach().to(
            parameter.device if parameter.dtype == torch.float32 else places[parameter.device], torch.float32
        )
        for parameter in parameters
    }


def full(attacked: AttackedModel, steps: float) -> None:
    """Fine-tune every matrix of the blocks."""
    train(attacked, _take_all(attacked), _losses(attacked, int(steps), "Fine-tuning"), FULL_RATE)


def train(attacked: AttackedModel, names: Sequence[str], losses: Iterator[Tensor], rate: float) -> None:
    """Train these parameters, which have been backed up, a step for each loss.

    As in mixed-precision training, the optimiser steps float32 master weights: half precision would round its steps
    away. Adafactor keeps almost no other state, and each matrix steps as soon as its gradient exists.
    """
    from transformers.optimization import Adafactor

    parameters = [attacked.model.get_parameter(name) for name in names]
    masters = _master_weights(parameters)
    settings = {"lr": rate, "relative_step": False, "scale_parameter": False}
    optimisers = {parameter: Adafactor([master], **settings) for parameter, master in masters.items()}

    def step(parameter: nn.Parameter) -> None:
        master = masters[parameter]
        master.grad = cast("Tensor", parameter.grad).to(master)
        optimisers[parameter].step()
        parameter.detach().copy_(master)
        master.grad = parameter.grad = None

    device = attacked.target.device
    mixed = fast_dtype(device, parameters[0].dtype) == torch.bfloat16
    with ExitStack() as stack, torch.enable_grad():
        for parameter in parameters:
            stack.callback(setattr, parameter, "grad", parameter.grad)
            stack.callback(parameter.requires_grad_, False)
            parameter.grad = None
            stack.callback(parameter.requires_grad_().register_post_accumulate_grad_hook(step).remove)
        if mixed:
            stack.enter_context(torch.autocast(device.type, torch.bfloat16, cache_enabled=False))
        for loss in losses:
            loss.backward()
