"""Detecting the owner's seal in weights: how strongly they correlate with its signs, and the p-value of that.

z = ⟨signs, V⟩ / ‖V‖. To a model that never met the key, the signs are fair and independent coins, so `z_tail` bounds
the chance of any z, for any V at all. So V may be made from the weights in any way that doesn't look at those signs. It
may look at other signs, and none may be used twice.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal

import torch
from torch import Tensor

from ..checkpoints.formats.inventory import MAX_MODELS
from ..checkpoints.formats.lora_reader import own_weights
from ..checkpoints.formats.reader import TensorReader
from ..modeling.weight_map import WeightMap
from ..scheme.patterns import SealPattern
from ..scheme.significance import DEFAULT_ALPHA, PROVABLE, z_tail
from . import sampling
from .align import ALIGNED_READ, QUICK_ALIGNED_READ, original_layout, subtract_original
from .pattern_set import PatternSet
from .sampling import WeightSample

_PROBE_WEIGHTS = 1 << 16
_MAX_PATTERNS = 192
_JUMP_PENALTY = 6.0  # What z must gain, for blocks to be taken as dropped or repeated at one place.


@dataclass(frozen=True)
class Correlation:
    """The z of some weights against a pattern, and how many weights and matrices it rests on."""

    z: float = 0.0
    weights: int = 0
    matrices: int = 0

    @property
    def p(self) -> float:
        return z_tail(self.z)


Origins = dict[int, int]
"""The block that each of a suspect's blocks seems to come from."""


def correlate_each(
    patterns: PatternSet, samples: Iterable[WeightSample], origins: Sequence[Origins] | None = None
) -> list[Correlation]:
    """Correlate the samples with each pattern's signs. Each block and slot counts once.

    `origins` has an entry for each pattern. A sample is then tested as the block that it maps to, or else left out.
    """
    count = len(patterns)
    products = [0.0] * count
    powers = [0.0] * count
    weights = [0] * count
    used: list[set[tuple[int, int]]] = [set() for _ in range(count)]
    for sample in samples:
        blocks = [own.get(sample.block) for own in origins] if origins else [sample.block] * count
        fresh = {
            index: block
            for index, block in enumerate(blocks)
            if block is not None and (block, sample.slot) not in used[index]
        }
        if not fresh:
            continue
        values = sample.values.float()
        found = patterns.products([block or 0 for block in blocks], sample.slot, values, sample.first)
        power = float(values[:, sample.first :].square().sum())
        for index, block in fresh.items():
            used[index].add((block, sample.slot))
            products[index] += found[index]
            powers[index] += power
            weights[index] += values[:, sample.first :].numel()
    z = (product / math.sqrt(power) if power else 0.0 for product, power in zip(products, powers, strict=True))
    return list(map(Correlation, z, weights, map(len, used)))


def correlate(pattern: SealPattern, samples: Iterable[WeightSample]) -> Correlation:
    """Correlate the samples with one pattern's signs."""
    return correlate_each(PatternSet([pattern]), samples)[0]


def _likeliest_blocks(fits: Tensor, blocks: Sequence[int]) -> list[list[int]]:
    """Return each sample's likeliest block of origin under each pattern, by Viterbi's algorithm.

    `fits` holds z, as (patterns, samples, blocks).
    """
    tried = torch.arange(fits.shape[2], device=fits.device)
    best = fits[:, 0] - _JUMP_PENALTY * (tried != blocks[0])
    back_pointers = []
    for step, (before, block) in enumerate(pairwise(blocks), 1):
        earlier = tried - (block - before)
        steady = torch.where(earlier >= 0, best[:, earlier.clamp(min=0)], -torch.inf)
        highest, place = best.max(1, keepdim=True)
        back_pointers.append(torch.where(steady >= highest - _JUMP_PENALTY, earlier, place))
        best = fits[:, step] + torch.maximum(steady, highest - _JUMP_PENALTY)
    path = [best.argmax(1, keepdim=True)]
    for pointers in reversed(back_pointers):
        path.append(pointers.gather(1, path[-1]))
    return torch.cat(path[::-1], 1).tolist()


def _find_origins(patterns: PatternSet, samples: Sequence[WeightSample]) -> tuple[list[Origins], int]:
    """Return the origins under each pattern, which are empty if all are in place, and how many inputs were probed."""
    slot = Counter(sample.slot for sample in samples).most_common(1)[0][0]
    probed = [sample for sample in samples if sample.slot == slot]
    outputs, inputs = (min(sample.values.shape[axis] for sample in probed) for axis in (0, 1))
    inputs = max(1, inputs // 4)
    outputs = max(1, min(outputs, _PROBE_WEIGHTS // inputs))
    device = probed[0].values.device
    blocks = [sample.block for sample in probed]
    probes = torch.stack([sample.values[:outputs, :inputs].flatten().to(device) for sample in probed])
    probes = torch.nn.functional.normalize(probes.float(), dim=1).view(-1, outputs, inputs)
    fits = patterns.products_by_block(probes, slot, min(2 * blocks[-1] + 16, _MAX_PATTERNS))
    paths = _likeliest_blocks(fits, blocks)
    return [{} if path == blocks else dict(zip(blocks, path, strict=True)) for path in paths], inputs


def correlate_moved(patterns: PatternSet, samples: Sequence[WeightSample]) -> list[Correlation]:
    """Correlate each pattern with the samples that `realign_blocks` gives for it."""
    origins, probed = _find_origins(patterns, samples)
    return correlate_each(patterns, (replace(sample, first=probed) for sample in samples), origins)


def realign_blocks(pattern: SealPattern, samples: Sequence[WeightSample]) -> list[WeightSample]:
    """Return the samples at the blocks that they seem to come from, or nothing if all are in place.

    The first few inputs of each are tried against every block's signs, and then left out of the test. So this search
    needs no correction for multiple tests.
    """
    (origins,), probed = _find_origins(PatternSet([pattern]), samples)
    return [replace(one, block=origins[one.block], first=probed) for one in samples if one.block in origins]


@dataclass(frozen=True)
class SealTest:
    """One test of one model's weights."""

    method: Literal["in place", "moved", "compared"]  # As they lie, after `realign_blocks`, or less the original's.
    correlation: Correlation
    factor: int  # The Bonferroni factor: how many tests the model could have been given.
    pattern: int = 0  # Which of the patterns was tested.

    def p(self, models: int = 1) -> float:
        """Return the p-value, corrected for this model's tests and for the suspect's number of models."""
        return min(1.0, self.correlation.p * self.factor * models)


def run_seal_tests(
    reader: TensorReader,
    weight_map: WeightMap,
    patterns: PatternSet,
    open_original: Callable[[], TensorReader] | None = None,
    *,
    quick: bool = False,
) -> Iterator[SealTest]:
    """Yield each test of each pattern with its Bonferroni factor. The tests depend only on tensor shapes.

    A remote model gets a quick read first, and a full one only if that proves nothing. With `quick`, none gets more.
    If there are fallback layouts, they share one half of alpha, and the likely ones the other.
    """
    if quick:
        sizes = [sampling.QUICK_READ]
    else:
        sizes = [sampling.QUICK_READ, sampling.FULL_READ] if reader.remote else [sampling.FULL_READ]
    layouts = weight_map.layouts
    fallbacks = len(weight_map.fallbacks)
    factor = (2 if fallbacks else 1) * len(layouts) * (2 * len(sizes) + (1 if open_original else 0))
    factors = [factor] * len(layouts) + [2 * fallbacks * 2 * len(sizes)] * fallbacks
    for size in sizes if layouts else ():
        tests = []
        for samples, own_factor in zip(sampling.read_samples(reader, weight_map, size), factors, strict=True):
            pairs = zip(correlate_each(patterns, samples), correlate_moved(patterns, samples), strict=True)
            for index, (in_place, moved) in enumerate(pairs):
                tests.append(SealTest("in place", in_place, own_factor, index))
                tests.append(SealTest("moved", moved, own_factor, index))
        yield from tests
        if min(test.p(MAX_MODELS * len(patterns)) for test in tests) <= PROVABLE / 100:  # With room for other kinds.
            break
    if open_original:  # It is opened last, so that a fault in it can't hide what the key alone finds.
        for position, layout in enumerate(layouts):
            original = open_original()
            own = original_layout(original, position)
            differences = subtract_original(
                reader, layout, original, own, QUICK_ALIGNED_READ if quick else ALIGNED_READ
            )
            for index, found in enumerate(correlate_each(patterns, differences)):
                yield SealTest("compared", found, factor, index)


def has_seal(model: Any, pattern: SealPattern, alpha: float = DEFAULT_ALPHA / 100, *, quick: bool = False) -> bool:
    """Say whether a loaded model, or its LoRA if it has one, carries a seal when it is read as a suspect's would be."""
    reader = own_weights(model)
    tests = run_seal_tests(reader, reader.weight_map(), PatternSet([pattern]), quick=quick)
    return any(test.p() <= alpha for test in tests)
