"""How strongly weights follow the seal's signs, and how often an innocent model's would.

z = ⟨signs, V⟩ / ‖V‖. To a model that never met the key, the signs are fair and independent coins, so by Hoeffding's
inequality z ≥ t has a chance of at most exp(-t²/2), for any V at all. So V may be made from the weights in any way that
doesn't look at those signs. It may look at other signs, and none may be used twice.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..scheme.patterns import SealPattern
from .sampling import WeightSample
from .signs import sign_matrix

_PROBE_WEIGHTS = 1 << 16
_MAX_PATTERNS = 192
_JUMP_PENALTY = 6.0  # What the probes' z must gain, for blocks to be taken as dropped or repeated at one place.


@dataclass(frozen=True)
class Correlation:
    z: float = 0.0
    weights: int = 0
    matrices: int = 0

    @property
    def p(self) -> float:
        return max(math.exp(-(max(self.z, 0) ** 2) / 2), 1e-300)


def correlate(pattern: SealPattern, samples: Iterable[WeightSample]) -> Correlation:
    product, power, weights, used = 0.0, 0.0, 0, set()
    for sample in samples:
        if (sample.block, sample.slot) not in used:
            used.add((sample.block, sample.slot))
            values = sample.values[:, sample.first :].float()
            drawn = sign_matrix(pattern, sample.block, sample.slot, sample.values.shape, values.device)[
                :, sample.first :
            ]
            product += float(drawn.mul_(values).sum())
            power, weights = power + float(values.square().sum()), weights + values.numel()
    return Correlation(product / math.sqrt(power) if power else 0.0, weights, len(used))


def _likeliest_blocks(fits: Tensor, blocks: Sequence[int]) -> list[int]:
    """Viterbi's path through `fits` (pieces, patterns): the patterns keep step with the blocks, but for a few jumps."""
    patterns = fits.shape[1]
    best, token_kls = fits[0] - _JUMP_PENALTY * (torch.arange(patterns, device=fits.device) != blocks[0]), []
    for row, before, block in zip(fits[1:], blocks, blocks[1:], strict=False):
        earlier = torch.arange(patterns, device=fits.device) - (block - before)
        steady = torch.where(earlier >= 0, best[earlier.clamp(min=0)], -torch.inf)
        token_kls.append(torch.where(steady >= best.max() - _JUMP_PENALTY, earlier, best.argmax()).tolist())
        best = row + torch.maximum(steady, best.max() - _JUMP_PENALTY)
    path = [int(best.argmax())]
    for trail in reversed(token_kls):
        path.append(trail[path[-1]])
    return path[::-1]


def realign_blocks(pattern: SealPattern, samples: Sequence[WeightSample]) -> list[WeightSample]:
    """The pieces at the blocks that they seem to come from, if that is elsewhere.

    The first few inputs of each are tried against every block's signs, and then left out. So the tries are free.
    """
    slot = Counter(sample.slot for sample in samples).most_common(1)[0][0]
    probed = [sample for sample in samples if sample.slot == slot]
    outputs, inputs = (min(sample.values.shape[axis] for sample in probed) for axis in (0, 1))
    inputs = max(1, inputs // 4)
    outputs = max(1, min(outputs, _PROBE_WEIGHTS // inputs))
    device, blocks = probed[0].values.device, [sample.block for sample in probed]
    probes = torch.stack([sample.values[:outputs, :inputs].flatten().to(device) for sample in probed])
    probes = torch.nn.functional.normalize(probes.float(), dim=1)
    tried = range(min(2 * blocks[-1] + 16, _MAX_PATTERNS))
    fits = [probes @ sign_matrix(pattern, block, slot, (outputs, inputs), device).flatten() for block in tried]
    origins = dict(zip(blocks, _likeliest_blocks(torch.stack(fits, 1).cpu(), blocks), strict=True))
    if all(block == origin for block, origin in origins.items()):
        return []
    return [WeightSample(origins[one.block], one.slot, one.values, inputs) for one in samples if one.block in origins]


def both_ways(pattern: SealPattern, samples: Sequence[WeightSample]) -> tuple[Correlation, Correlation]:
    """With the blocks where they stand, and where they stood before some were dropped or repeated."""
    return correlate(pattern, samples), correlate(pattern, realign_blocks(pattern, samples))
