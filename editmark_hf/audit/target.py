"""The model under attack, the means to restore it, and the related models that a thief may have."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from torch import Tensor, nn

from ..editor.statistics import Statistics
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..io.progress import Progress
from ..marking import history
from ..marking.edit_examples import layer_statistics
from ..modeling import weights
from ..modeling.backup import WeightBackup
from ..modeling.edit_target import EditTarget
from ..modeling.preparation import text_model
from ..modeling.projections import ExpertWeights, find_experts, is_projection
from ..scheme.key import WatermarkKey

WeightSource = Mapping[str, Callable[[Tensor], Tensor]]
"""Another model: for each parameter that differs, a function from our values to its. Nothing is held until needed."""


class NotApplicableError(EditMarkError):
    """An attack that can't run here. The audit reports why, and goes on."""


@dataclass(frozen=True, repr=False)
class RelatedModels:
    """The unmarked model, another fine-tune of its base, and that base. Each is empty if it isn't at hand."""

    unmarked: WeightSource = field(default_factory=dict)
    sibling: WeightSource = field(default_factory=dict)
    base: WeightSource = field(default_factory=dict)

    def public(self) -> WeightSource:
        """Return the relative that a thief is likeliest to have: the sibling, or else the base."""
        if not (self.sibling or self.base):
            raise NotApplicableError("needs a relative of the model: give `sibling`, `base` or `original`")
        return self.sibling or self.base


def _read_other(other: Any, name: str, ours: Tensor) -> Tensor:
    return weights.read(other, name).to(ours.device)


def _differences(model: Any, other: Any, role: str) -> WeightSource:
    """Return another model's parameters, wherever they differ from ours by more than our dtype explains."""
    if other is None:
        return {}
    other = text_model(other)
    with suppress(AttributeError):
        if all(other.get_parameter(name).shape == own.shape for name, own in model.named_parameters()):
            ours = ((name, weights.read(model, name)) for name, _ in model.named_parameters())
            names = [name for name, values in ours if not values.equal(weights.read(other, name).to(values))]
            if names:
                return {name: partial(_read_other, other, name) for name in names}
            raise EditMarkError(f"`{role}` has the same weights as the marked model. Give an unmarked one.")
    how = "" if isinstance(other, nn.Module) else ", loaded"
    raise EditMarkError(f"`{role}` doesn't have this model's layers. Give an unmarked model of this shape{how}.")


def related_models(target: EditTarget, key: WatermarkKey, original: Any, sibling: Any, base: Any) -> RelatedModels:
    """Check the related models that were given. Without `original`, the machine that made the mark can undo it."""
    unmarked = _differences(target.model, original, "original")
    before = history.unmarked_weights(target.model, key)
    matrix, seal = before or (None, None)
    if matrix is not None and not unmarked:
        unsealed = {one.parameter: partial(seal.applied, one, times=-1) for one in seal.channel_scales} if seal else {}
        unmarked = {**unsealed, target.parameter: lambda ours: matrix.to(ours.device)}
    public = _differences(target.model, base, "base") or unmarked
    return RelatedModels(unmarked, _differences(target.model, sibling, "sibling"), public)


@dataclass(repr=False)
class AttackedModel:
    """What an attack is given. It changes the weights in place, after calling `take`, and the audit restores them."""

    target: EditTarget
    tokenizer: Any
    key: WatermarkKey
    digest: str
    text: Tensor  # (tokens,) what a thief trains on
    facts: list[tuple[str, str]]
    relatives: RelatedModels
    backup: WeightBackup
    progress: Progress
    undo: ExitStack = field(default_factory=ExitStack)  # For a change that is not to a parameter's values.

    @property
    def model(self) -> Any:
        return self.target.model

    @cached_property
    def runner(self) -> Runner:
        return Runner.for_weights(self.target, self.digest)

    @cached_property
    def statistics(self) -> Statistics:
        return layer_statistics(self.runner, self.tokenizer, self.digest, [], None, self.progress, thorough=True)

    def projections(self) -> dict[str, Any]:
        """Return every linear module in the blocks, by name."""
        inside = {id(module) for module in self.target.blocks.modules() if is_projection(module)}
        return {name: module for name, module in self.model.named_modules() if id(module) in inside}

    def stacks(self) -> ExpertWeights:
        """Return the routed experts' parameters, by name."""
        inside = {id(module) for module in self.target.blocks.modules()}
        found = find_experts(self.model, self.model.config.get_text_config().hidden_size)
        own = {name: stacks for name, stacks in found.items() if id(self.model.get_submodule(name)) in inside}
        return {f"{name}.{inner}": first for name, stacks in own.items() for inner, first in stacks.items()}

    def matrices(self) -> ExpertWeights:
        """Return the names of all the blocks' matrices, each with whether it is stored as (inputs, outputs)."""
        single = {f"{name}.weight": not isinstance(module, nn.Linear) for name, module in self.projections().items()}
        return single | self.stacks()

    def take(self, name: str) -> Tensor:
        """Back a parameter up and return its values. It may then be overwritten."""
        return self.backup.take(name)

    def restore(self) -> None:
        try:
            self.undo.close()
        finally:
            self.backup.restore()
