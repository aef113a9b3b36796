"""The other models that an audit compares with, or hands to the thief."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from ..errors import EditMarkError
from ..marking import history
from ..modeling import weights
from ..modeling.edit_target import Site
from ..models.unwrapping import writer
from ..scheme.key import WatermarkKey

Instead = Mapping[str, Callable[[Tensor], Tensor]]
"""For each parameter in which another model differs: from our values to theirs. Nothing is held until it is needed."""


@dataclass(frozen=True, repr=False)
class Relatives:
    unmarked: Instead = field(default_factory=dict)
    sibling: Instead = field(default_factory=dict)
    base: Instead = field(default_factory=dict)


def _theirs(other: Any, name: str, ours: Tensor) -> Tensor:
    return weights.read(other, name).to(ours.device)


def _differences(model: Any, other: Any, role: str) -> Instead:
    """Wherever the two differ by more than our dtype explains."""
    if other is None:
        return {}
    other = writer(other)
    with suppress(AttributeError):
        if all(other.get_parameter(name).shape == own.shape for name, own in model.named_parameters()):
            ours = ((name, weights.read(model, name)) for name, _ in model.named_parameters())
            names = [name for name, values in ours if not values.equal(weights.read(other, name).to(values))]
            if names:
                return {name: partial(_theirs, other, name) for name in names}
            raise EditMarkError(f"`{role}` has the same weights as the marked model. Pass an unmarked one.")
    raise EditMarkError(f"`{role}` doesn't have this model's layers. Pass an unmarked model of this shape, loaded.")


def gather(site: Site, key: WatermarkKey, original: Any, sibling: Any, base: Any) -> Relatives:
    """Without `original`, the machine that made the mark can take it off again."""
    unmarked, before = _differences(site.model, original, "original"), history.as_it_was(site.model, key)
    matrix, seal = before or (None, None)
    if matrix is not None and not unmarked:
        unsealed = {outlet.parameter: partial(seal.applied, outlet, times=-1) for outlet in seal.sizes} if seal else {}
        unmarked = {**unsealed, site.parameter: lambda ours: matrix.to(ours.device)}
    public = _differences(site.model, base, "base") or unmarked
    return Relatives(unmarked, _differences(site.model, sibling, "sibling"), public)
