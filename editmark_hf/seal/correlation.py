"""How strongly some values correlate with a seal's signs, and the p-value of that. Also finding blocks that moved.

z = ⟨signs, V⟩ / ‖V‖. To a model that never met the key, the signs are fair and independent coins, so `z_tail` bounds
the chance of any z, for any V at all. So V may be made from the weights in any way that doesn't look at those signs. It
may look at other signs, and none may be used twice.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from ..scheme.patterns import PARTS, SignPattern
from ..scheme.significance import z_tail
from .pattern_set import PatternSet, sums_by_part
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
    power: float = 0.0  # ‖V‖².
    by_part: tuple[tuple[float, float], ...] = ()  # ⟨signs, V⟩ and ‖V‖² in each part, counted or not, if summed apart.

    @property
    def p(self) -> float:
        return z_tail(self.z)

    @property
    def product(self) -> float:
        """⟨signs, V⟩."""
        return self.z * math.sqrt(self.power)

    @property
    def z_by_part(self) -> dict[int, float]:
        """The z of each part that has a known seed and some weights."""
        return {part: product / math.sqrt(power) for part, (product, power) in enumerate(self.by_part) if power}


def pooled(correlations: Sequence[Correlation]) -> Correlation:
    """Return the correlation of several sets of values, taken as one V. No two may have met the same signs."""
    power = sum(one.power for one in correlations)
    z = sum(one.product for one in correlations) / math.sqrt(power) if power else 0.0
    weights = sum(one.weights for one in correlations)
    matrices = sum(one.matrices for one in correlations)
    each_part = zip(*(one.by_part for one in correlations if one.by_part), strict=True)
    by_part = tuple((sum(pair[0] for pair in pairs), sum(pair[1] for pair in pairs)) for pairs in each_part)
    return Correlation(z, weights, matrices, power, by_part)


Origins = dict[int, int]
"""The block that each of a suspect's blocks seems to come from."""


def correlate_each(
    patterns: PatternSet, samples: Iterable[WeightSample], origins: Sequence[Origins] | None = None
) -> list[Correlation]:
    """Correlate the samples with each pattern's signs. Each block and slot counts once, and no part that is left out.

    `origins` has an entry for each pattern. A sample is then tested as the block that it maps to, or else left out.
    """
    count = len(patterns)
    products = [0.0] * count
    powers = [0.0] * count
    weights = [0] * count
    used: list[set[tuple[int, int]]] = [set() for _ in range(count)]
    part_sums = {index: torch.zeros(3, PARTS, dtype=torch.float64, device="cpu") for index in patterns.in_parts}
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
        for index, block in fresh.items():
            used[index].add((block, sample.slot))
            if index in part_sums:
                part_sums[index] += sums_by_part(patterns.in_parts[index], block, sample.slot, values, sample.first)
        if whole := fresh.keys() - part_sums.keys():
            found = patterns.products([block or 0 for block in blocks], sample.slot, values, sample.first)
            power = float(values[:, sample.first :].square().sum())
            for index in whole:
                products[index] += found[index]
                powers[index] += power
                weights[index] += values[:, sample.first :].numel()
    by_part: list[tuple[tuple[float, float], ...]] = [()] * count
    for index, sums in part_sums.items():
        counted = [part for part in range(PARTS) if part not in patterns.in_parts[index].left_out]
        products[index], powers[index], total = sums[:, counted].sum(1).tolist()
        weights[index] = round(total)
        by_part[index] = tuple(zip(*sums[:2].tolist(), strict=True))
    z = (product / math.sqrt(power) if power else 0.0 for product, power in zip(products, powers, strict=True))
    return list(map(Correlation, z, weights, map(len, used), powers, by_part))


def correlate(pattern: SignPattern, samples: Iterable[WeightSample]) -> Correlation:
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
    # An exhibit has signs for an eighth of the weights, so more of them are probed.
    is_exhibit = any(not all(pattern.seeds) for pattern in patterns.in_parts.values())
    outputs = max(1, min(outputs, _PROBE_WEIGHTS * (PARTS if is_exhibit else 1) // inputs))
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


def realign_blocks(pattern: SignPattern, samples: Sequence[WeightSample]) -> list[WeightSample]:
    """Return the samples at the blocks that they seem to come from, or nothing if all are in place.

    The first few inputs of each are tried against every block's signs, and then left out of the test. So this search
    needs no correction for multiple tests.
    """
    (origins,), probed = _find_origins(PatternSet([pattern]), samples)
    return [replace(one, block=origins[one.block], first=probed) for one in samples if one.block in origins]
