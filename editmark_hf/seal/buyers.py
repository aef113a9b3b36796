"""How far each weight moves in a buyer's seal. It is measured once for a model, and is small enough for every patch."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy
import torch
from torch import Tensor

from ..evidence.base import Case
from ..evidence.weights import MAX_MODELS
from ..modeling.projections import DownProjection, find_down_projections, map_weights
from ..scheme.key import secret_of
from ..scheme.patterns import BUCKETS, COINS, BucketLayout, BuyerPattern
from ..scheme.secret import Secret
from . import sampling
from .align import original_layout, subtract_original
from .detect import realign_blocks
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
    """A channel's size is its side's largest, halved at every second rung. This is part of the patch's format."""

    places: Tensor  # For each parameter: its block, slot, inputs and outputs.
    largest: Tensor  # For each parameter: of its inputs, and of its outputs.
    rungs: Tensor  # A byte for each channel in that order, through zlib.

    @classmethod
    def of(cls, sizes: dict[DownProjection, ChannelValues]) -> "BuyerScales":
        places = [(one.block, one.slot, len(size.inputs), len(size.outputs)) for one, size in sizes.items()]
        largest, rungs = [], []
        for side in (side.cpu() for size in sizes.values() for side in (size.inputs, size.outputs)):
            rungs.append((2 * (side.max() / side).log2()).nan_to_num(255, 255).round().clamp(0, 255).byte())
            # Every channel costs about the same, so this keeps the side's cost as it was.
            excess = (_decode_scales(rungs[-1]) / side)[side > 0].square().mean()
            largest.append(excess.rsqrt().nan_to_num(0))
        packed = torch.frombuffer(bytearray(zlib.compress(torch.cat(rungs).numpy().tobytes(), 9)), dtype=torch.uint8)
        return cls(torch.tensor(places, dtype=torch.int32, device="cpu"), torch.stack(largest).view(-1, 2), packed)

    def halved(self) -> "BuyerScales":
        return replace(self, largest=self.largest / 2)

    def down_projections(self, model: Any) -> list[DownProjection] | None:
        """None unless the model has every one of the places."""
        own = {}
        for projection in find_down_projections(model):
            inputs, outputs = model.get_parameter(projection.parameter).shape[-2:][
                :: 1 if projection.inputs_first else -1
            ]
            own[projection.block, projection.slot, inputs, outputs] = projection
        places = [*map(tuple, self.places.tolist())]
        return [own[place] for place in places] if own.keys() >= {*places} else None

    def seal(self, down_projections: list[DownProjection], buyer_pattern: BuyerPattern) -> Seal:
        rungs = torch.frombuffer(bytearray(zlib.decompress(self.rungs.numpy().tobytes())), dtype=torch.uint8)
        sides = _decode_scales(rungs).split(self.places[:, 2:].flatten().tolist())
        sizes = [side * largest for side, largest in zip(sides, self.largest.flatten(), strict=True)]
        return Seal(
            buyer_pattern, dict(zip(down_projections, map(ChannelValues, sizes[::2], sizes[1::2]), strict=True))
        )


_ALIGNED_READ = SampleSize(
    1 << 26, 32
)  # Each colluder's share is faint, so more is compared than for the owner's seal.
_MAX_SUMS = 8
_CHUNK = 32  # Names, whose codes then stay in the processor's cache.


@dataclass(frozen=True, repr=False)
class BucketSums:
    values: Array  # Of length 1.
    excess: float  # Its power over the weights' own. Anything that follows the layout raises it above 1.


def sum_by_bucket(layout: BucketLayout, samples: Iterable[WeightSample]) -> BucketSums | None:
    sums, power = torch.zeros(2 * BUCKETS, dtype=torch.float64, device="cpu"), 0.0
    for sample in samples:
        values = sample.values.float()
        places = bucket_matrix(layout, sample.block, sample.slot, values.shape, values.device)
        sums += values.new_zeros(2 * BUCKETS).index_add_(0, places.flatten(), values.flatten()).cpu()
        power += float(values.square().sum())
    folded = sums[BUCKETS:] - sums[:BUCKETS]
    size = float(folded.norm())
    return BucketSums((folded / size).float().numpy(), size**2 / power) if size else None


def _all_sums(case: Case) -> Iterator[BucketSums | None]:
    secret = secret_of(case.key)
    for reader in islice(case.suspect.tensor_readers(), MAX_MODELS):
        layouts = map_weights(reader).layouts
        for samples in sampling.read_samples(reader, layouts, sampling.FULL_READ) if layouts else ():
            yield sum_by_bucket(secret.layout, samples)
            yield sum_by_bucket(secret.layout, realign_blocks(secret.pattern, samples))
        for index, layout in enumerate(layouts) if case.original else ():
            assert case.original
            own = original_layout(case.original.reader, index)
            yield sum_by_bucket(
                secret.layout, subtract_original(reader, layout, case.original.reader, own, _ALIGNED_READ)
            )


def _popcount(data: bytes) -> Array:
    """How many bits of each byte are 1, eight bytes at a time."""
    words, each = numpy.frombuffer(data, numpy.uint64), 0x0101010101010101
    words = words - (words >> numpy.uint64(1) & numpy.uint64(0x55 * each))
    words = (words & numpy.uint64(0x33 * each)) + (words >> numpy.uint64(2) & numpy.uint64(0x33 * each))
    return (words + (words >> numpy.uint64(4)) & numpy.uint64(0x0F * each)).view(numpy.uint8)


def buyer_z_scores(secret: Secret, identities: list[str], folds: list[BucketSums]) -> Array:
    """(names, folds) z."""
    matrix, z = numpy.stack([one.values for one in folds]), numpy.empty((len(identities), len(folds)), numpy.float32)
    for start in range(0, len(identities), _CHUNK):
        ones = _popcount(
            b"".join(secret.buyer_pattern(identity).coins() for identity in identities[start : start + _CHUNK])
        )
        ones = ones.reshape(-1, BUCKETS).astype(numpy.float32)
        for column, row in enumerate(matrix):
            z[start : start + _CHUNK, column] = numpy.einsum("nb,b->n", ones, row)
    return (2 * z - COINS * matrix.sum(1)) / COINS**0.5
