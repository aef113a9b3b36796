"""The model under attack, and the means to put it back."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor, nn

from ..editor.statistics import Statistics
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..io.progress import Progress
from ..marking import edit_examples
from ..modeling import weights
from ..modeling.backup import Spill
from ..modeling.edit_target import Site
from ..models import experts
from ..models.experts import Stacks
from ..scheme.key import WatermarkKey
from .relatives import Relatives


class NotApplicableError(EditMarkError):
    """An attack that can't run here. The audit reports why, and goes on."""


@dataclass(repr=False)
class Target:
    """Attacks change weights in place. Each original goes to disk first, so no second copy is held in memory."""

    site: Site
    tokenizer: Any
    key: WatermarkKey
    digest: str
    text: Tensor  # (tokens,) what a thief trains on
    facts: list[tuple[str, str]]
    relatives: Relatives
    spill: Spill
    progress: Progress
    undo: ExitStack = field(default_factory=ExitStack)  # For a change that is not to a parameter's values.

    @property
    def model(self) -> Any:
        return self.site.model

    @cached_property
    def runner(self) -> Runner:
        return Runner.for_weights(self.site, self.digest)

    @cached_property
    def statistics(self) -> Statistics:
        return edit_examples.statistics(
            self.runner, self.tokenizer, self.digest, [], None, self.progress, thorough=True
        )

    def projections(self) -> dict[str, Any]:
        """Every linear module in the blocks, by name."""
        inside = {id(module) for module in self.site.blocks.modules() if weights.is_projection(module)}
        return {name: module for name, module in self.model.named_modules() if id(module) in inside}

    def stacks(self) -> Stacks:
        """The routed experts' parameters, by name."""
        inside = {id(module) for module in self.site.blocks.modules()}
        found = experts.routed(self.model, self.model.config.get_text_config().hidden_size)
        own = {name: stacks for name, stacks in found.items() if id(self.model.get_submodule(name)) in inside}
        return {f"{name}.{inner}": first for name, stacks in own.items() for inner, first in stacks.items()}

    def matrices(self) -> Stacks:
        """The projections' weights and the experts', each with whether it is stored as (inputs, outputs)."""
        single = {f"{name}.weight": not isinstance(module, nn.Linear) for name, module in self.projections().items()}
        return single | self.stacks()

    def take(self, name: str) -> Tensor:
        """A parameter's values, which the caller may then replace."""
        return self.spill.take(name)

    def restore(self) -> None:
        try:
            self.undo.close()
        finally:
            self.spill.restore()
