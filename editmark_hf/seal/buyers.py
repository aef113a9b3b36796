"""A buyer's seal: its scales as a patch stores them, and finding whose seal a suspect's weights carry.

The weights are summed by bucket once, for all names. With f those sums, z = ⟨values, f⟩ / ‖f‖. A name's bucket values
are sums of fair coins that only its own copy depends on. So for an innocent name `z_tail` bounds the chance of any z,
whatever f is. It may be made with the layout, the owner's seal and `original`, and from any mixture of other copies.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy
import torch
from torch import Tensor

from ..checkpoints.formats.reader import TensorReader
from ..modeling.projections import (
    SealedParameter,
    attention_outputs,
    find_down_projections,
    matrix_shape,
)
from ..scheme.patterns import BUCKETS, COINS, BucketLayout, BuyerPattern, OwnerPatterns, Role
from . import sampling
from .align import original_layout, subtract_original
from .correlation import realign_blocks
from .embed import Seal
from .fisher import ChannelValues
from .sampling import SampleSize, WeightSample
from .signs import bucket_matrix

Array = Any
_LOG_SCALE = [2 ** (-rung / 2) for rung in range(256)]


def _decode_scales(rungs: Tensor) -> Tensor:
    return torch.tensor(_LOG_SCALE, dtype=torch.float32, device="cpu")[rungs.long()]


@dataclass(frozen=True, repr=False)
class BuyerScales:
    """The channels' scales of a buyer's seal, quantised to a byte each. The fields are part of the patch's format.

    A channel's scale is its side's `largest`, halved for every two `rungs`. It is measured once for a model.
    """

    places: Tensor  # For each parameter: its block, slot, inputs and outputs.
    largest: Tensor  # For each parameter: of its inputs, and of its outputs.
    rungs: Tensor  # A byte for each channel in that order, through zlib.

    @classmethod
    def of(cls, sizes: dict[SealedParameter, ChannelValues]) -> "BuyerScales":
        """Quantise a seal's scales."""
        places = [(one.block, one.slot, len(size.inputs), len(size.outputs)) for one, size in sizes.items()]
        largest = []
        rungs = []
        for side in (side.cpu() for size in sizes.values() for side in (size.inputs, size.outputs)):
            rungs.append((2 * (side.max() / side).log2()).nan_to_num(255, 255).round().clamp(0, 255).byte())
            # Every channel costs about the same, so this keeps the side's cost as it was.
            excess = (_decode_scales(rungs[-1]) / side)[side > 0].square().mean()
            largest.append(excess.rsqrt().nan_to_num(0))
        packed = torch.frombuffer(bytearray(zlib.compress(torch.cat(rungs).numpy().tobytes(), 9)), dtype=torch.uint8)
        return cls(torch.tensor(places, dtype=torch.int32, device="cpu"), torch.stack(largest).view(-1, 2), packed)

    def halved(self) -> "BuyerScales":
        return replace(self, largest=self.largest / 2)

    def down_projections(self, model: Any) -> list[SealedParameter] | None:
        """Return the model's parameters at the stored places, or None if it lacks one."""
        own = {}
        # A stored patch may have sealed a hybrid model's attention too.
        for projection in [*attention_outputs(model), *find_down_projections(model)]:
            outputs, inputs = matrix_shape(model, projection)
            own[projection.block, projection.slot, inputs, outputs] = projection
        places = [*map(tuple, self.places.tolist())]
        return [own[place] for place in places] if own.keys() >= {*places} else None

    def seal(self, down_projections: list[SealedParameter], buyer_pattern: BuyerPattern) -> Seal:
        """Return the seal of one buyer's pattern at these scales."""
        rungs = torch.frombuffer(bytearray(zlib.decompress(self.rungs.numpy().tobytes())), dtype=torch.uint8)
        sides = _decode_scales(rungs).split(self.places[:, 2:].flatten().tolist())
        sizes = [side * largest for side, largest in zip(sides, self.largest.flatten(), strict=True)]
        scales = map(ChannelValues, sizes[::2], sizes[1::2])
        return Seal(buyer_pattern, dict(zip(down_projections, scales, strict=True)))


_ALIGNED_READ = SampleSize(
    1 << 26, 32
)  # Each colluder's share is faint, so more is compared than for the owner's seal.
_MAX_SUMS = 8
_CHUNK = 32  # Buyers, whose values then stay in the processor's cache.


@dataclass(frozen=True, repr=False)
class BucketSums:
    """A suspect's weights, times their signs, summed in each bucket."""

    values: Array  # Of length 1.
    excess: float  # The sums' power over the weights' own. Any buyer's seal raises it above 1.


def sum_by_bucket(layout: BucketLayout, samples: Iterable[WeightSample]) -> BucketSums | None:
    """Sum the samples' signed weights in each bucket. Return None if there are none."""
    sums = torch.zeros(2 * BUCKETS, dtype=torch.float64, device="cpu")
    power = 0.0
    for sample in samples:
        values = sample.values.float()
        places = bucket_matrix(layout, sample.block, sample.slot, values.shape, values.device)
        sums += values.new_zeros(2 * BUCKETS).index_add_(0, places.flatten(), values.flatten()).cpu()
        power += float(values.square().sum())
    signed = sums[BUCKETS:] - sums[:BUCKETS]
    size = float(signed.norm())
    return BucketSums((signed / size).float().numpy(), size**2 / power) if size else None


def _all_sums(
    readers: Iterable[TensorReader], owner: OwnerPatterns, buckets: BucketLayout, original: TensorReader | None
) -> Iterator[BucketSums | None]:
    """Yield the sums of each model and layout: as it lies, with its blocks realigned, and less the original."""
    for reader in readers:
        weight_map = reader.weight_map()
        layouts = weight_map.layouts
        for samples in sampling.read_samples(reader, weight_map, sampling.FULL_READ) if layouts else ():
            yield sum_by_bucket(buckets, samples)
            for pattern in (owner.first, owner.of_role(Role.DOWN)):
                yield sum_by_bucket(buckets, realign_blocks(pattern, samples))
        if original and not reader.is_adapter:
            for index, layout in enumerate(layouts):
                own = original_layout(original, index)
                yield sum_by_bucket(buckets, subtract_original(reader, layout, original, own, _ALIGNED_READ))


def strongest_sums(
    readers: Iterable[TensorReader], owner: OwnerPatterns, buckets: BucketLayout, original: TensorReader | None
) -> list[BucketSums]:
    """Sum a suspect's weights by bucket in each layout, and keep the sums likeliest to hold a buyer's seal."""
    return sorted(filter(None, _all_sums(readers, owner, buckets, original)), key=lambda sums: -sums.excess)[:_MAX_SUMS]


def _popcount(data: bytes) -> Array:
    """Count the 1 bits of each byte, eight bytes at a time."""
    words = numpy.frombuffer(data, numpy.uint64)
    each = 0x0101010101010101
    words = words - (words >> numpy.uint64(1) & numpy.uint64(0x55 * each))
    words = (words & numpy.uint64(0x33 * each)) + (words >> numpy.uint64(2) & numpy.uint64(0x33 * each))
    return (words + (words >> numpy.uint64(4)) & numpy.uint64(0x0F * each)).view(numpy.uint8)


def buyer_z_scores(patterns: Iterable[BuyerPattern], sums: Sequence[BucketSums]) -> Array:
    """Return z for each buyer's pattern against each of the sums, as (buyers, sums)."""
    matrix = numpy.stack([one.values for one in sums])
    remaining = iter(patterns)
    products = []
    while coins := b"".join(pattern.coins() for pattern in islice(remaining, _CHUNK)):
        ones = _popcount(coins).reshape(-1, BUCKETS).astype(numpy.float32)
        products.append(numpy.stack([numpy.einsum("nb,b->n", ones, row) for row in matrix], axis=1))
    return (2 * numpy.concatenate(products) - COINS * matrix.sum(1)) / COINS**0.5
