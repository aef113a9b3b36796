"""Embedding a seal: its signs on every `down_proj`, scaled so that each weight costs the same, at a measured KL.

The idea is spread-spectrum watermarking. For language models it is GaussMark's (Block, Rakhlin and Sekhari, 2025).
"""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..engine import divergence
from ..engine.divergence import ReferenceLogprobs
from ..errors import EditMarkError
from ..io import cache
from ..io.progress import Progress, silent
from ..modeling import lora, weights
from ..modeling.backup import WeightBackup
from ..modeling.projections import DownProjection, find_down_projections, is_adapter_layer
from ..scheme.patterns import DENSE_SLOT, BuyerPattern, SealPattern
from . import fisher
from .fisher import ChannelValues
from .signs import pattern_matrix


def sealed_projections(model: Any) -> list[DownProjection]:
    """Return the matrices that take a seal. A LoRA leaves out the routed experts."""
    found = find_down_projections(model)
    if not lora.has_adapter(model):
        return found
    if dense := [projection for projection in found if projection.slot == DENSE_SLOT]:
        return dense
    raise EditMarkError(
        "All this model's MLPs are routed experts, which a LoRA can't seal. "
        "Merge the adapter and mark the whole model, or mark it without `seal`."
    )


@dataclass(frozen=True, repr=False)
class Seal:
    """A pattern with its scales on one model. A weight moves by its pattern value × input scale × output scale."""

    pattern: SealPattern | BuyerPattern
    channel_scales: dict[DownProjection, ChannelValues]

    def applied(self, projection: DownProjection, values: Tensor, times: float = 1.0) -> Tensor:
        """Return a copy of a parameter with the seal added `times` over. At -1 it is removed, but for rounding."""
        result = values.clone(memory_format=torch.contiguous_format)
        size = self.channel_scales[projection]
        inputs = times * size.inputs.to(values.device)
        outputs = size.outputs.to(values.device)[:, None]
        for index, matrix in enumerate(projection.matrices(result)):
            drawn = pattern_matrix(self.pattern, projection.block, projection.slot + index, matrix.shape, values.device)
            matrix.copy_(drawn.mul_(inputs).mul_(outputs).add_(matrix))
        return result

    def _add_to_lora(self, backup: WeightBackup, projection: DownProjection, times: float) -> None:
        """Add the part of the seal that fits a LoRA's A, enlarged to about the size of the whole."""
        a, b = lora.read_factors(backup.model, projection.module)
        zeros = a.new_zeros(len(b), a.shape[1])
        change = self.applied(projection, zeros.T if projection.inputs_first else zeros, times)
        change = projection.matrices(change)[0] * max(1, a.shape[1] / len(a)) ** 0.5
        lora.add_within_rank(backup, projection.module, change)

    def write(self, backup: WeightBackup, progress: Progress = silent, times: float = 1.0) -> None:
        """Add the seal to the backup's model, or to its LoRA if it has one. Rolling back is the caller's job."""
        for done, projection in enumerate(self.channel_scales):
            progress("Sealing", done, len(self.channel_scales))
            module = backup.model.get_submodule(projection.module)
            if is_adapter_layer(module):
                self._add_to_lora(backup, projection, times)
                continue
            values = self.applied(projection, backup.take(projection.parameter).to(weights.device_of(module)), times)
            if not values.isfinite().all():
                raise EditMarkError(f"The seal overflows {values.dtype}. Load the model in bfloat16 or float32.")
            weights.write(backup.model, projection.parameter, values)
        progress("Sealing", len(self.channel_scales), len(self.channel_scales))

    def scaled(self, times: float) -> "Seal":
        scales = {one: ChannelValues(size.inputs, times * size.outputs) for one, size in self.channel_scales.items()}
        return Seal(self.pattern, scales)

    def stored(self) -> dict[str, Tensor]:
        """Return the scales as tensors for the cache. They say nothing of the signs."""
        return pack_channels(list(self.channel_scales.values()))

    @classmethod
    def restored(cls, model: Any, pattern: SealPattern, stored: dict[str, Tensor]) -> "Seal":
        return cls(pattern, dict(zip(sealed_projections(model), unpack_channels(stored), strict=True)))


def pack_channels(channels: Sequence[ChannelValues]) -> dict[str, Tensor]:
    return {f"{index} {side}": values for index, one in enumerate(channels) for side, values in vars(one).items()}


def unpack_channels(stored: dict[str, Tensor]) -> list[ChannelValues]:
    return [ChannelValues(stored[f"{index} inputs"], stored[f"{index} outputs"]) for index in range(len(stored) // 2)]


SEAL_KL = 0.002
_CACHE_VERSION = 1  # Raise it when the calibration changes, to leave old cache entries behind.
CALIBRATION_TOKENS = 1280
_UNDERESTIMATE = 1.3  # The estimate takes each token alone.
_MAX_RELATIVE_SIZE = 0.15  # Of a matrix's RMS, however little it seems to matter.
# Half precision is calibrated at 4 times the strength, so that the seal's KL stands above rounding noise.
_CALIBRATION_GAIN = 4.0
_KL_TOLERANCE = 0.1  # If the first try's KL is within this share of the target, it is kept.


def _cached_fisher(
    model: Any, rows: Sequence[list[int]], down_projections: list[DownProjection], digest: str, progress: Progress
) -> list[ChannelValues]:
    name = cache.entry_name("fisher", _CACHE_VERSION, digest, [one.parameter for one in down_projections], rows)
    if stored := cache.get(name):
        return unpack_channels(stored)
    diagonals = fisher.fisher_diagonal(model, down_projections, rows, progress)
    cache.put(name, pack_channels(diagonals))
    return diagonals


def _estimated_kl(matrices: int, cost: ChannelValues, size: ChannelValues) -> float:
    """Estimate the KL of random changes at these scales, if a weight's cost is its input's times its output's."""
    inputs = (cost.inputs / cost.inputs.mean() * size.inputs.square()).nan_to_num(0).sum()
    return _UNDERESTIMATE / 2 * matrices * float(inputs * (cost.outputs * size.outputs.square()).sum())


def _scaled(size: ChannelValues, strength: float, most: float) -> ChannelValues:
    """Multiply scales by `strength`, but keep the change's RMS within `most`."""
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
    max_relative_size: float = _MAX_RELATIVE_SIZE,
) -> Seal:
    """Add a seal to a frozen model, calibrated on `rows`, at a strength that gives a KL of `kl` from `reference`.

    `digest` identifies the weights for the cache. Rolling back is the caller's job.
    """
    down_projections = sealed_projections(model)
    diagonals = _cached_fisher(model, rows, down_projections, digest, progress)
    scales = [fisher.equal_cost_scales(diagonal) for diagonal in diagonals]
    estimate = 0.0
    limits = []
    for projection, diagonal, scale in zip(down_projections, diagonals, scales, strict=True):
        matrices = fisher.base_matrices(model, projection)
        estimate += _estimated_kl(len(matrices), diagonal, scale)
        limits.append(max_relative_size * float(matrices[0].float().square().mean().sqrt()))
    if not 0 < estimate < torch.inf:
        raise EditMarkError("The model's gradients are zero or not finite. Load it in bfloat16 or float32 to seal it.")

    def write(strength: float, times: float = 1.0) -> Seal:
        scaled = (_scaled(scale, strength, limit) for scale, limit in zip(scales, limits, strict=True))
        seal = Seal(pattern, dict(zip(down_projections, scaled, strict=True)))
        seal.write(backup, progress, times)
        return seal

    # Write it at the estimated strength, measure its KL, and correct the strength. KL grows with its square.
    strength = (kl / estimate) ** 0.5
    gain = _CALIBRATION_GAIN if matrices.dtype.itemsize < 4 else 1.0
    seal = write(strength, gain)
    measured = divergence.mean_kl(reference.token_kls()) / gain**2
    if gain == 1 and abs(measured / kl - 1) <= _KL_TOLERANCE:
        return seal
    backup.restore()
    return write(strength * min(2.0, (kl / max(measured, 1e-12)) ** 0.5))


def share_present(seal: Seal, backup: WeightBackup) -> float:
    """Estimate how much of a seal the model held before `embed_seal` added it: 0 for none, and 1 for a whole one.

    In each matrix, that is the least-squares coefficient of the weights as they were, on what has just been added.
    Their median is taken, since the edited matrix is unlike the rest.
    """
    model = backup.model
    shares = []
    for projection in seal.channel_scales:
        if is_adapter_layer(model.get_submodule(projection.module)):
            a_name, b_name = lora.factor_names(model, projection.module)
            a = weights.read(model, a_name).float()
            before, after = (b.to(a) @ a for b in (backup.original(b_name), weights.read(model, b_name)))
        else:
            after = projection.matrices(weights.read(model, projection.parameter))[0].float()
            before = projection.matrices(backup.original(projection.parameter))[0].to(after)
        if power := float((after - before).square().sum()):
            shares.append(float((before * (after - before)).sum()) / power)
    return statistics.median(shares or [0.0])
