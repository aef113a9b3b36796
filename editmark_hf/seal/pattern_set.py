"""Testing the same weights against several keys' seals, for little more than one costs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy
import torch
from torch import Tensor

from ..io.cache import MemoryCache
from ..scheme.patterns import PARTS, TILE, OwnerPatterns, Role, RolePattern, SignPattern
from .signs import packed_signs, sign_matrix, tile_parts

_KEYS_PER_CODE = 12  # A weight's signs under so many keys are one number, of 4,096.
_MAX_KEPT_BYTES = 256 << 20
_PROBE_CHUNK = 512  # Weights that are multiplied at a time, so that their signs stay in the processor's cache.
_CPU = torch.device("cpu")


@cache
def _code_signs(keys: int) -> Tensor:
    """Return the ±1 that each code stands for under each key."""
    bits = torch.arange(1 << keys, device=_CPU)[:, None] >> torch.arange(keys - 1, -1, -1, device=_CPU) & 1
    return 2 * bits.float() - 1


def _tile_sums(values: Tensor) -> Tensor:
    by_band = torch.stack([band.sum(0) for band in values.split(TILE)])
    return torch.nn.functional.pad(by_band, (0, -values.shape[1] % TILE)).view(len(by_band), -1, TILE).sum(2)


def sums_by_part(pattern: RolePattern, block: int, slot: int, values: Tensor, first: int) -> Tensor:
    """Return ⟨signs, V⟩, ‖V‖² and the number of weights in each part, from input `first` on, as (3, parts).

    Parts that are left out are included. The first two are zero in one whose seed isn't known.
    """
    signs = sign_matrix(replace(pattern, left_out=frozenset()), block, slot, values.shape, values.device)
    signs[:, :first] = 0
    terms = signs.mul_(values)
    products = _tile_sums(terms).cpu()
    powers = _tile_sums(terms.square_()).cpu()
    heights = torch.tensor([len(band) for band in values.split(TILE)], device=_CPU)
    widths = _tile_sums(torch.arange(values.shape[1], device=_CPU)[None].ge(first).float())
    parts = torch.tensor(tile_parts(pattern, block, slot, values.shape), device=_CPU).flatten()
    by_tile = (products, powers, heights[:, None] * widths)
    sums = torch.stack([torch.bincount(parts, tiles.flatten().double(), PARTS) for tiles in by_tile])
    sums[:2] *= torch.tensor([bool(seed) for seed in pattern.seeds], device=_CPU)
    return sums


class PatternSet:
    """The patterns of one or more keys. It keeps the signs that it draws, since a scan meets the same shapes again.

    A single pattern is tested where the weights lie. Several are tested on the CPU.
    """

    def __init__(self, patterns: Sequence[SignPattern], kept: MemoryCache | None = None, by_part: bool = False) -> None:
        self._patterns = patterns
        self._kept = kept or MemoryCache(_MAX_KEPT_BYTES)
        # Those whose parts are summed apart: to report each, or because some don't count.
        self.in_parts = {
            index: pattern
            for index, pattern in enumerate(patterns)
            if isinstance(pattern, RolePattern) and (by_part or pattern.left_out)
        }

    def __len__(self) -> int:
        return len(self._patterns)

    def products(self, blocks: Sequence[int], slot: int, values: Tensor, first: int) -> list[float]:
        """Return each pattern's inner product with (outputs, inputs) values, from input `first` on.

        `blocks` says, for each pattern, which block's signs to take. For those `in_parts`, use `sums_by_part`.
        """
        if len(self) == 1:
            signs = sign_matrix(self._patterns[0], blocks[0], slot, values.shape, values.device)
            return [float(signs[:, first:].mul_(values[:, first:]).sum())]
        values = values.cpu()
        if first:
            values = values.clone()
            values[:, :first] = 0
        products = []
        # Values that have the same signs under all of a group's keys are summed first. So one pass serves them all.
        for start in range(0, len(self), _KEYS_PER_CODE):
            group = tuple(enumerate(blocks[start : start + _KEYS_PER_CODE], start))
            draw = partial(self._codes, group, slot, values.shape)
            codes = self._kept.get((self, group, slot, values.shape), draw) if len({*blocks}) == 1 else draw()
            products += (torch.bincount(codes, values.flatten(), 1 << len(group)) @ _code_signs(len(group))).tolist()
        return products

    def _codes(self, group: Sequence[tuple[int, int]], slot: int, size: tuple[int, ...]) -> Tensor:
        """Return a number for each weight, whose bits are its signs under each (pattern, block), highest first."""
        codes = numpy.zeros(size, numpy.int16)
        for index, block in group:
            draw = partial(packed_signs, self._patterns[index], block, slot, size)
            codes += codes
            codes += numpy.unpackbits(self._kept.get((self, index, block, slot, size), draw).numpy(), 1, size[1])
        return torch.from_numpy(codes).flatten()

    def products_by_block(self, probes: Tensor, slot: int, blocks: int) -> Tensor:
        """Multiply (probes, outputs, inputs) values by the signs of every block. Return (patterns, probes, blocks)."""
        size = probes.shape[1:]
        flat = probes.flatten(1)
        if len(self) == 1:
            each = (sign_matrix(self._patterns[0], block, slot, size, probes.device) for block in range(blocks))
            return torch.stack([flat @ one.flatten() for one in each], 1).cpu()[None]

        def draw_signs() -> Tensor:
            signs = torch.empty(len(self) * blocks, flat.shape[1], dtype=torch.int8, device=_CPU)
            for row, (pattern, block) in zip(signs, product(self._patterns, range(blocks)), strict=True):
                row.copy_(sign_matrix(pattern, block, slot, size, _CPU).flatten())
            return signs

        signs = self._kept.get((self, slot, size, blocks), draw_signs)
        products = torch.zeros(len(flat), len(signs), device=_CPU)
        for some_signs, values in zip(signs.split(_PROBE_CHUNK, 1), flat.cpu().split(_PROBE_CHUNK, 1), strict=True):
            products.addmm_(values, some_signs.float().T)
        return products.view(-1, len(self), blocks).transpose(0, 1)


class KeyPatterns:
    """Both versions of the seal, for each of one or more keys. With `by_part`, tests also give each part's z."""

    def __init__(self, owners: Sequence[OwnerPatterns], by_part: bool = False) -> None:
        kept = MemoryCache(_MAX_KEPT_BYTES)
        self.owners = owners
        self.first = PatternSet([owner.first for owner in owners], kept)
        self.by_role = {role: PatternSet([owner.of_role(role) for owner in owners], kept, by_part) for role in Role}

    def __len__(self) -> int:
        return len(self.owners)
