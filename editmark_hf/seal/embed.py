"""Writing the seal: the key's signs on every W_out, levelled so that each costs the same, at a measured KL.

The idea is spread-spectrum watermarking. For language models it is GaussMark's (Block, Rakhlin and Sekhari, 2025).
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engine import divergence
from ..engine.divergence import ReferenceLogprobs
from ..errors import EditMarkError
from ..evidence import weights as reading
from ..evidence.base import Case
from ..io import cache
from ..io.progress import Progress, silent
from ..modeling import weights
from ..modeling.backup import WeightBackup
from ..modeling.projections import DownProjection, find_down_projections
from ..scheme.key import WatermarkKey
from ..scheme.patterns import BuyerPattern, SealPattern
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import UnsupportedEvidenceError
from ..suspects.model import ModelSuspect
from . import fisher
from .fisher import ChannelValues
from .signs import pattern_matrix


@dataclass(frozen=True, repr=False)
class Seal:
    """A weight moves by its step in the pattern, times its input's size, times its output's."""

    pattern: SealPattern | BuyerPattern
    sizes: dict[DownProjection, ChannelValues]

    def applied(self, projection: DownProjection, values: Tensor, times: float = 1.0) -> Tensor:
        """A copy of the parameter's values with the seal added, or at -1 taken off again but for rounding."""
        result, size = values.clone(memory_format=torch.contiguous_format), self.sizes[projection]
        inputs, outputs = times * size.inputs.to(values.device), size.outputs.to(values.device)[:, None]
        for index, matrix in enumerate(projection.matrices(result)):
            drawn = pattern_matrix(self.pattern, projection.block, projection.slot + index, matrix.shape, values.device)
            matrix.copy_(drawn.mul_(inputs).mul_(outputs).add_(matrix))
        return result

    def write(self, backup: WeightBackup, progress: Progress = silent, times: float = 1.0) -> None:
        """Into the spill's model. Rolling back is the caller's job."""
        for done, projection in enumerate(self.sizes):
            progress("Sealing", done, len(self.sizes))
            device = weights.device_of(backup.model.get_submodule(projection.module))
            values = self.applied(projection, backup.take(projection.parameter).to(device), times)
            if not values.isfinite().all():
                raise EditMarkError(f"The seal overflows {values.dtype}. Load the model in bfloat16 or float32.")
            weights.write(backup.model, projection.parameter, values)
        progress("Sealing", len(self.sizes), len(self.sizes))

    def stored(self) -> dict[str, Tensor]:
        """The sizes, which say nothing of the signs."""
        return pack_channels(list(self.sizes.values()))

    @classmethod
    def restored(cls, model: Any, pattern: SealPattern, stored: dict[str, Tensor]) -> "Seal":
        return cls(pattern, dict(zip(find_down_projections(model), unpack_channels(stored), strict=True)))


def pack_channels(channels: Sequence[ChannelValues]) -> dict[str, Tensor]:
    return {f"{index} {side}": values for index, one in enumerate(channels) for side, values in vars(one).items()}


def unpack_channels(stored: dict[str, Tensor]) -> list[ChannelValues]:
    return [ChannelValues(stored[f"{index} inputs"], stored[f"{index} outputs"]) for index in range(len(stored) // 2)]


SEAL_KL = 0.002
_CACHE_VERSION = 1  # Raise it when the levelling changes, to leave old cache entries behind.
CALIBRATION_TOKENS = 1280
_UNDERESTIMATE = 1.3  # The estimate takes each token alone.
_MAX_RELATIVE_SIZE = 0.15  # Of a matrix's RMS, however little it seems to matter.
# In half precision, any change of weights shows a KL as large as the seal's, from rounding alone. A trial drowns it.
_CALIBRATION_GAIN = 4.0
_KL_TOLERANCE = 0.1  # A first try whose KL is within this share of the target stands.


def _cached_fisher(
    model: Any, rows: Sequence[list[int]], down_projections: list[DownProjection], digest: str, progress: Progress
) -> list[ChannelValues]:
    content = (_CACHE_VERSION, digest, [projection.parameter for projection in down_projections], rows)
    name = "levelling-" + hashlib.sha256(repr(content).encode()).hexdigest()[:32]
    if stored := cache.get(name):
        return unpack_channels(stored)
    costs = fisher.fisher_diagonal(model, down_projections, rows, progress)
    cache.put(name, pack_channels(costs))
    return costs


def _estimated_kl(matrices: int, cost: ChannelValues, size: ChannelValues) -> float:
    """The KL, if each weight's cost is its input's times its output's."""
    inputs = (cost.inputs / cost.inputs.mean() * size.inputs.square()).nan_to_num(0).sum()
    return _UNDERESTIMATE / 2 * matrices * float(inputs * (cost.outputs * size.outputs.square()).sum())


def _scaled(size: ChannelValues, strength: float, most: float) -> ChannelValues:
    own = float(size.inputs.square().mean().sqrt() * size.outputs.square().mean().sqrt())
    return ChannelValues(size.inputs, size.outputs * min(strength, most / own if own else 0))


def embed_seal(
    model: Any,
    rows: Sequence[list[int]],
    pattern: SealPattern | BuyerPattern,
    digest: str,
    reference: ReferenceLogprobs,
    backup: WeightBackup,
    progress: Progress,
    kl: float = SEAL_KL,
    strongest: float = _MAX_RELATIVE_SIZE,
) -> Seal:
    """Into a borrowed model, levelled on `rows`, at a KL measured by `gauge`. Rolling back is the caller's job."""
    down_projections = find_down_projections(model)
    costs = _cached_fisher(model, rows, down_projections, digest, progress)
    scales, expected, sizes = [fisher.equal_cost_scales(cost) for cost in costs], 0.0, []
    for projection, cost, level in zip(down_projections, costs, scales, strict=True):
        matrices = projection.matrices(weights.read(model, projection.parameter))
        expected += _estimated_kl(len(matrices), cost, level)
        sizes.append(float(matrices[0].float().square().mean().sqrt()))
    if not 0 < expected < torch.inf:
        raise EditMarkError("The model's gradients are zero or not finite. Load it in bfloat16 or float32 to seal it.")

    def write(strength: float, times: float = 1.0) -> Seal:
        scaled = (_scaled(level, strength, strongest * rms) for level, rms in zip(scales, sizes, strict=True))
        seal = Seal(pattern, dict(zip(down_projections, scaled, strict=True)))
        seal.write(backup, progress, times)
        return seal

    strength = (kl / expected) ** 0.5
    times = _CALIBRATION_GAIN if model.get_parameter(down_projections[0].parameter).dtype.itemsize < 4 else 1.0
    seal = write(strength, times)
    measured = divergence.mean_kl(reference.token_kls()) / times**2
    if times == 1 and abs(measured / kl - 1) <= _KL_TOLERANCE:
        return seal
    backup.restore()
    return write(strength * min(2.0, (kl / max(measured, 1e-12)) ** 0.5))


def is_sealed(model: Any, tokenizer: Any, key: WatermarkKey) -> bool:
    """Read it as a suspect's would be read."""
    with suppress(UnsupportedEvidenceError):
        return reading.evaluate(Case(ModelSuspect(model, tokenizer), key)).alone <= DEFAULT_ALPHA / 100
    return False


def require_sealed(model: Any, tokenizer: Any, key: WatermarkKey) -> None:
    if not is_sealed(model, tokenizer, key):
        raise EditMarkError(
            "The seal can't be read back: the model's MLPs are too small, or of an unknown kind. "
            "The weights are restored. Mark it without `seal`."
        )
