"""Running a model up to the edited projection, and recording the outputs that later passes can replay."""

import copy
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers import DynamicCache

from ..errors import EditMarkError
from ..modeling.edit_target import EditTarget
from ..modeling.generation import cache_argument
from .precision import Perturbation


class _Reached(Exception):  # noqa: N818 - a signal, not an error
    """Stops a forward pass at the edited projection."""


class Recording(NamedTuple):
    activations: Tensor  # What the projection read.
    outputs: Tensor  # What it wrote.
    cached_outputs: dict[nn.Module, Any]  # What each module before it returned.


def _cache_arguments(model: Any, past: Any) -> dict[str, Any]:
    """Return the arguments of a forward pass that continues from the KV cache `past`, or uses none."""
    return {"use_cache": False} if past is None else {"use_cache": True, cache_argument(model): past}


def record_pass(target: EditTarget, run: Callable[[], object], replay: bool, stop: bool) -> Recording:
    """Record the forward pass that `run` makes. With `stop`, the pass ends at the edited projection."""
    calls: Counter[nn.Module] = Counter()
    cached_outputs: dict[nn.Module, Any] = {}
    inputs: list[Tensor] = []

    def remember(module: nn.Module, args: Any, output: Any) -> None:
        if not inputs:
            calls[module] += 1
            cached_outputs[module] = output

    def reach(module: nn.Module, args: Any, output: Tensor) -> None:
        if not inputs:
            inputs.append(args[0].to(target.device))
            cached_outputs[module] = output
        if stop:
            raise _Reached

    # The lower blocks, and whatever finishes inside the edited block before the projection does.
    lower = list(target.blocks[: target.index])
    parents = [m for m in target.blocks[target.index].modules() if any(part is target.module for part in m.modules())]
    earlier = [child for parent in parents for child in parent.children() if child not in parents]
    earlier = [child for child in earlier if not isinstance(child, nn.Dropout)]  # A block may call one again later.
    with ExitStack() as stack, suppress(_Reached):
        for module in [*lower[-1:], *earlier] if replay else []:
            stack.enter_context(module.register_forward_hook(remember))
        stack.enter_context(target.module.register_forward_hook(reach))
        run()
    if not inputs:
        raise EditMarkError(f"The model never calls {target.name}. Choose another `layer`.")
    kept = {module: cached for module, cached in cached_outputs.items() if calls[module] <= 1}
    if replay and lower:
        kept |= dict.fromkeys(lower, kept[lower[-1]])
    return Recording(inputs[0], cached_outputs[target.module], kept)


def without_inner_outputs(target: EditTarget, recorded: Recording) -> dict[nn.Module, Any]:
    """Return the recorded outputs, with placeholders for the wide ones that only feed the projection, like a gate's.

    They are most of a recording's size, and nothing needs them, since the projection's own output is replayed. The
    placeholders are NaN, so a model that does read one fails `Runner.fastest`'s comparison, and runs without replay.
    """
    cached_outputs = dict(recorded.cached_outputs)
    for module in target.model.get_submodule(target.name.rpartition(".")[0]).children():
        output = cached_outputs.get(module)
        if isinstance(output, Tensor) and output.is_floating_point() and output.shape[-1] > recorded.outputs.shape[-1]:
            cached_outputs[module] = output.new_full((), torch.nan).expand(output.shape)
    return cached_outputs


def record(target: EditTarget, inputs: dict[str, Tensor], replay: bool, past: Any = None) -> Recording:
    """Run the model up to the edited projection, and no further."""
    with torch.no_grad():
        run = partial(target.model, **inputs, **_cache_arguments(target.model, past))
        return record_pass(target, run, replay, stop=True)


class RecordedPrefix:
    """The first `length` columns of a packed row, recorded once for all rows that start with them."""

    def __init__(self, target: EditTarget, inputs: dict[str, Tensor], length: int) -> None:
        self._target = target
        self._length = length
        self._past = DynamicCache()
        head = {name: inputs[name][:1, :length] for name in ("input_ids", "position_ids")}
        head["attention_mask"] = inputs["attention_mask"][:1, :, :length, :length].contiguous()
        self._head = record(target, head, True, self._past)

    def continued(self, inputs: dict[str, Tensor]) -> Recording:
        """Return the recording of whole rows, of which only the columns after the prefix are run."""
        tail = {name: inputs[name][:, self._length :].contiguous() for name in ("input_ids", "position_ids")}
        tail["attention_mask"] = inputs["attention_mask"][:, :, self._length :].contiguous()
        past = copy.deepcopy(self._past)
        head = self._head
        past.batch_repeat_interleave(len(tail["input_ids"]))
        rest = record(self._target, tail, True, past)
        # The lower blocks all hold the same output, which is concatenated once.
        pairs = {id(cached): (head.cached_outputs[module], cached) for module, cached in rest.cached_outputs.items()}
        joined = {identity: _concatenate(*pair) for identity, pair in pairs.items()}
        cached_outputs = {module: joined[id(cached)] for module, cached in rest.cached_outputs.items()}
        activations = _concatenate(head.activations, rest.activations)
        return Recording(activations, cached_outputs[self._target.module], cached_outputs)


PrefixCache = dict[Perturbation | None, dict[Any, RecordedPrefix]]
"""The prefixes that are recorded so far, by the perturbation that they were recorded under."""


def _concatenate(head: Any, tail: Any) -> Any:
    """Join a prefix's output to each row's, along the tokens."""
    if isinstance(head, tuple):
        return tuple(_concatenate(*parts) for parts in zip(head, tail, strict=True))
    if not isinstance(head, Tensor) or head.ndim > 3:  # Attention's weights, which nothing reads.
        return None
    return torch.cat([head.expand(len(tail), -1, -1), tail], dim=1)
