"""Embedding a seal: its signs on every matrix, scaled so that each weight costs the same, at a measured KL.

The idea is spread-spectrum watermarking. For language models it is GaussMark's (Block, Rakhlin and Sekhari, 2025).
"""

import math
import statistics
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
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
from ..modeling.projections import (
    SealedParameter,
    base_layer,
    find_block_matrices,
    find_down_projections,
    find_token_tables,
    has_tied_head,
    is_adapter_layer,
    is_projection,
)
from ..modeling.vocabulary import token_bytes
from ..scheme.patterns import DENSE_SLOT, BuyerPattern, OwnerPatterns, Role, SealPattern
from . import fisher
from .fisher import ChannelValues
from .signs import pattern_bands
from .token_bias import HeadStatistics, TokenBias


def sealed_down_projections(model: Any) -> list[SealedParameter]:
    """Return the matrices that take a buyer's seal, or hold the owner's first. A LoRA leaves out routed experts."""
    found = find_down_projections(model)
    return [one for one in found if one.slot == DENSE_SLOT] if lora.has_adapter(model) else found


def sealed_parameters(model: Any) -> list[SealedParameter]:
    """Return the matrices that take the owner's seal, with the head last.

    A LoRA seals each `down_proj` but the routed experts', and whichever other matrices of the blocks it already adapts.
    """
    if not lora.has_adapter(model):
        return find_block_matrices(model) + find_token_tables(model)
    adapted = {*lora.plain_lora_modules(model), *(one.module for one in sealed_down_projections(model))}
    linear = (one for one in find_block_matrices(model) if is_projection(base_layer(model.get_submodule(one.module))))
    if found := [one for one in linear if one.module in adapted]:
        return found
    raise EditMarkError(
        "This LoRA adapts no linear module in the blocks, and all the MLPs are routed experts, which it can't seal. "
        "Merge the adapter and mark the whole model, or mark it without `seal`."
    )


@dataclass(frozen=True, repr=False)
class Seal:
    """A pattern with its scales on one model. A weight moves by its pattern value × input scale × output scale."""

    pattern: OwnerPatterns | SealPattern | BuyerPattern
    channel_scales: dict[SealedParameter, ChannelValues]
    bias: TokenBias | None = None  # For the last of those parameters, which is then the head.

    def _token_biases(self, projection: SealedParameter) -> Tensor | None:
        """Return each token's bias with its sign, if the parameter is the head."""
        if self.bias and isinstance(self.pattern, OwnerPatterns) and projection == [*self.channel_scales][-1]:
            return self.bias.signed(self.pattern)
        return None

    def applied(self, projection: SealedParameter, values: Tensor, times: float = 1.0) -> Tensor:
        """Return a copy of a parameter with the seal added `times` over. At -1 it is removed, but for rounding."""
        device = values.device
        result = values.clone(memory_format=torch.contiguous_format)
        size = self.channel_scales[projection]
        inputs = times * size.inputs.to(device)
        outputs = size.outputs.to(device)[:, None]
        biases = self._token_biases(projection)
        for index, matrix in enumerate(projection.matrices(result)):
            for role, start, stop, block_offset in projection.pieces:
                pattern = self.pattern.of_role(role) if isinstance(self.pattern, OwnerPatterns) else self.pattern
                place = (projection.block + block_offset, projection.slot + index)
                first = start
                for change in pattern_bands(pattern, *place, matrix[start:stop].shape, device):
                    rows = slice(first, first + len(change))
                    change.mul_(inputs).mul_(outputs[rows])
                    if self.bias and biases is not None:
                        change.addr_(biases[rows].to(device), self.bias.direction.to(device), alpha=times)
                    matrix[rows].copy_(change.add_(matrix[rows]))
                    first = rows.stop
        return result

    def _add_to_lora(self, backup: WeightBackup, projection: SealedParameter, times: float) -> None:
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
            if not torch.stack(torch.aminmax(values)).isfinite().all():
                raise EditMarkError(f"The seal overflows {values.dtype}. Load the model in bfloat16 or float32.")
            weights.write(backup.model, projection.parameter, values)
        progress("Sealing", len(self.channel_scales), len(self.channel_scales))

    def scaled(self, times: float) -> "Seal":
        scales = {one: ChannelValues(size.inputs, times * size.outputs) for one, size in self.channel_scales.items()}
        return Seal(self.pattern, scales, self.bias and replace(self.bias, nats=times * self.bias.nats))

    def stored(self) -> dict[str, Tensor]:
        """Return the owner's scales as tensors for the cache. They say nothing of the signs."""
        bias = {f"bias {name}": values for name, values in vars(self.bias).items()} if self.bias else {}
        return pack_channels(list(self.channel_scales.values())) | bias | {"version": torch.tensor([2], device="cpu")}

    @classmethod
    def restored(cls, model: Any, patterns: OwnerPatterns, stored: dict[str, Tensor]) -> "Seal":
        """Return the seal that was `stored`, in either version."""
        if "version" not in stored:
            return cls(patterns.first, dict(zip(sealed_down_projections(model), unpack_channels(stored), strict=True)))
        bias = {name.removeprefix("bias "): values for name, values in stored.items() if name.startswith("bias ")}
        scales = dict(zip(sealed_parameters(model), unpack_channels(stored), strict=True))
        return cls(patterns, scales, TokenBias(**bias) if bias else None)


def pack_channels(channels: Sequence[ChannelValues]) -> dict[str, Tensor]:
    return {f"{index} {side}": values for index, one in enumerate(channels) for side, values in vars(one).items()}


def unpack_channels(stored: dict[str, Tensor]) -> list[ChannelValues]:
    count = sum(name.endswith(" inputs") for name in stored)
    return [ChannelValues(stored[f"{index} inputs"], stored[f"{index} outputs"]) for index in range(count)]


# On the model's own text, on which the bias costs more than on most other text.
MATRICES_KL = 0.0015
BIAS_KL = 0.004
CALIBRATION_TOKENS = 1280
_CACHE_VERSION = 2  # Raise it when the calibration changes, to leave old cache entries behind.
_UNDERESTIMATE = 1.3  # The estimate takes each token alone.
_WEIGHT_RANGE = (0.6, 1.6)  # Of a matrix's scale, relative to that at which every weight costs the same.
_MAX_RELATIVE_SIZE = 0.15  # Of a matrix's RMS, however little it seems to matter.
# Half precision is calibrated at 4 times the strength, so that the seal's KL stands above rounding noise.
_CALIBRATION_GAIN = 4.0


@dataclass(frozen=True, repr=False)
class SealCalibration:
    """The text that a seal's scales and strength are fitted on, for one frozen model."""

    rows: Sequence[list[int]]  # For the Fisher diagonal.
    reference: ReferenceLogprobs  # On other text, to measure the KL from.
    digest: str  # It identifies the weights for the cache.


def _cached_fisher(
    model: Any, calibration: SealCalibration, projections: list[SealedParameter], progress: Progress
) -> tuple[list[ChannelValues], HeadStatistics | None]:
    parameters = [one.parameter for one in projections]
    name = cache.entry_name("fisher", _CACHE_VERSION, calibration.digest, parameters, calibration.rows)
    if stored := cache.get(name):
        head = HeadStatistics(stored["direction"], stored["frequencies"]) if "direction" in stored else None
        return unpack_channels(stored), head
    diagonals, head = fisher.fisher_diagonal(model, projections, calibration.rows, progress)
    cache.put(name, pack_channels(diagonals) | (vars(head) if head else {}))
    return diagonals, head


def _estimated_kl(matrices: int, cost: ChannelValues, size: ChannelValues) -> float:
    """Estimate the KL of random changes at these scales, if a weight's cost is its input's times its output's."""
    inputs = (cost.inputs / cost.inputs.mean() * size.inputs.square()).nan_to_num(0).sum()
    return _UNDERESTIMATE / 2 * matrices * float(inputs * (cost.outputs * size.outputs.square()).sum())


def _change_rms(size: ChannelValues) -> float:
    return float(size.inputs.square().mean().sqrt() * size.outputs.square().mean().sqrt())


def _weighted_by_relative_change(
    scales: dict[SealedParameter, ChannelValues], sizes: dict[SealedParameter, float]
) -> dict[SealedParameter, ChannelValues]:
    """Give more of the KL to the matrices in which it buys a larger change, relative to their weights' `sizes`."""
    relative = {one: _change_rms(scale) / (sizes[one] or math.inf) for one, scale in scales.items()}
    typical = statistics.median([*filter(None, relative.values())] or [1.0])
    low, high = _WEIGHT_RANGE
    factors = {one: min(high, max(low, (own / typical) ** 0.5)) for one, own in relative.items()}
    return {one: ChannelValues(scale.inputs, factors[one] * scale.outputs) for one, scale in scales.items()}


def _scaled(size: ChannelValues, strength: float, most: float) -> ChannelValues:
    """Multiply scales by `strength`, but keep the change's RMS within `most`."""
    own = _change_rms(size)
    return ChannelValues(size.inputs, size.outputs * min(strength, most / own if own else 0))


def likely_scales(model: Any, projection: SealedParameter, cost: ChannelValues, total_weights: int) -> ChannelValues:
    """Return about the scales that the owner's seal has on a matrix with this Fisher diagonal, to read it in text."""
    strength = (2 * MATRICES_KL / _UNDERESTIMATE / total_weights) ** 0.5
    return _scaled(fisher.equal_cost_scales(cost), strength, _MAX_RELATIVE_SIZE * fisher.matrix_rms(model, projection))


def _fit_seal(
    pattern: OwnerPatterns | BuyerPattern,
    diagonals: dict[SealedParameter, ChannelValues],
    reference: ReferenceLogprobs,
    backup: WeightBackup,
    progress: Progress,
    kl: float,
    max_relative_size: float,
) -> Seal:
    """Return the seal whose KL from `reference` is `kl`. It is tried on the model, which is then restored."""
    model = backup.model
    scales = {one: fisher.equal_cost_scales(diagonal) for one, diagonal in diagonals.items()}
    limits = {one: max_relative_size * fisher.matrix_rms(model, one) for one in diagonals}
    if isinstance(pattern, OwnerPatterns):
        scales = _weighted_by_relative_change(scales, limits)
    estimate = sum(_estimated_kl(fisher.matrix_count(model, one), diagonals[one], scales[one]) for one in diagonals)
    if not 0 < estimate < torch.inf:
        raise EditMarkError("The model's gradients are zero or not finite. Load it in bfloat16 or float32 to seal it.")

    def at(strength: float) -> Seal:
        return Seal(pattern, {one: _scaled(scale, strength, limits[one]) for one, scale in scales.items()})

    # Write it at the estimated strength, measure its KL, and correct the strength. KL grows with its square.
    strength = (kl / estimate) ** 0.5
    gain = _CALIBRATION_GAIN if fisher.base_matrices(model, next(iter(diagonals))).dtype.itemsize < 4 else 1.0
    at(strength).write(backup, progress, gain)
    measured = divergence.mean_kl(reference.token_kls()) / gain**2
    backup.restore()
    return at(strength * min(2.0, (kl / max(measured, 1e-12)) ** 0.5))


def fit_buyer_seal(
    pattern: BuyerPattern,
    calibration: SealCalibration,
    backup: WeightBackup,
    progress: Progress,
    kl: float,
    max_relative_size: float,
) -> Seal:
    """Return a buyer's seal for the backup's frozen model, at a KL of `kl`. The model is left as it was."""
    projections = sealed_down_projections(backup.model)
    diagonals = dict(zip(projections, _cached_fisher(backup.model, calibration, projections, progress)[0], strict=True))
    return _fit_seal(pattern, diagonals, calibration.reference, backup, progress, kl, max_relative_size)


def fit_owner_seal(
    patterns: OwnerPatterns,
    tokenizer: Any,
    calibration: SealCalibration,
    backup: WeightBackup,
    progress: Progress,
    left_out: Collection[str] = (),
) -> Seal:
    """Return the owner's seal for the backup's frozen model, which is left as it was.

    The parameters in `left_out` get a scale of zero. A LoRA has no head, and so no token bias.
    """
    model = backup.model
    projections = sealed_parameters(model)
    found, head = _cached_fisher(model, calibration, projections, progress)
    diagonals = {
        one: ChannelValues(0 * cost.inputs, 0 * cost.outputs) if one.parameter in left_out else cost
        for one, cost in zip(projections, found, strict=True)
    }
    share = head.kl_share if head else 1.0
    kl = share * MATRICES_KL
    seal = _fit_seal(patterns, diagonals, calibration.reference, backup, progress, kl, _MAX_RELATIVE_SIZE)
    last = projections[-1]
    is_head = last.role == Role.HEAD or (last.role == Role.EMBEDDINGS and has_tied_head(model))
    if not (head and is_head) or last.parameter in left_out:
        return seal
    vocabulary = token_bytes(tokenizer, last.pieces[-1].stop)
    return replace(seal, bias=TokenBias.calibrated(head, vocabulary, fisher.matrix_rms(model, last), share * BIAS_KL))


def share_present(seal: Seal, backup: WeightBackup) -> float:
    """Estimate how much of a seal the model held before it was just written: 0 for none, and 1 for a whole one.

    In each of the blocks' matrices, that is the least-squares coefficient of the weights as they were, on what has been
    added. Their median is taken, since the edited matrix is unlike the rest.
    """
    model = backup.model
    shares = []
    for projection in (one for one in seal.channel_scales if one.role not in (Role.EMBEDDINGS, Role.HEAD)):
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
