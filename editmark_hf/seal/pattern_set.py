"""Testing the same weights against several keys' seals, for little more than one costs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..io.cache import MemoryCache
from ..scheme.patterns import SealPattern
from .signs import sign_matrix

_KEYS_PER_CODE = 12  # A weight's signs under so many keys are one number, of 4,096.
_MAX_KEPT_BYTES = 256 << 20
_PROBE_CHUNK = 2048  # Weights that are multiplied at a time, so that their signs stay in the processor's cache.
_CPU = torch.device("cpu")


class PatternSet:
    """The patterns of one or more keys. It keeps the signs that it draws, since a scan meets the same shapes again.

    A single pattern is tested where the weights lie. Several are tested on the CPU.
    """

    def __init__(self, patterns: Sequence[SealPattern]) -> None:
        self._patterns = patterns
        self._kept = MemoryCache(_MAX_KEPT_BYTES)

    def __len__(self) -> int:
        return len(self._patterns)

    def only(self, index: int) -> "PatternSet":
        return PatternSet(self._patterns[index : index + 1])

    def products(self, block: int, slot: int, values: Tensor, first: int) -> list[float]:
        """Return each pattern's inner product with a matrix's (outputs, inputs) values, from input `first` on."""
        if len(self) == 1:
            signs = sign_matrix(self._patterns[0], block, slot, values.shape, values.device)
            return [float(signs[:, first:].mul_(values[:, first:]).sum())]
        starts = range(0, len(self), _KEYS_PER_CODE)
        return [one for start in starts for one in self._products_by_code(start, block, slot, values.cpu(), first)]

    def _products_by_code(self, start: int, block: int, slot: int, values: Tensor, first: int) -> list[float]:
        """Sum the values that have the same signs under all of a group's keys. One pass over them then serves all."""
        group = self._patterns[start : start + _KEYS_PER_CODE]

        def draw_codes() -> Tensor:
            codes = torch.zeros(values.shape, device=_CPU)
            for bit, pattern in enumerate(group):
                codes.add_(sign_matrix(pattern, block, slot, values.shape, _CPU).clamp_(min=0), alpha=1 << bit)
            return codes.short()

        codes = self._kept.get((start, block, slot, values.shape), draw_codes)
        sums = torch.bincount(codes[:, first:].flatten(), values[:, first:].flatten(), 1 << len(group))
        bits = torch.arange(len(sums), device=_CPU)[:, None] >> torch.arange(len(group), device=_CPU) & 1
        return (sums @ (2 * bits - 1).to(sums.dtype)).tolist()

    def products_by_block(self, probes: Tensor, slot: int, blocks: int) -> Tensor:
        """Multiply (probes, outputs, inputs) values by the signs of every block. Return (patterns, probes, blocks)."""
        size = probes.shape[1:]
        flat = probes.flatten(1)
        if len(self) == 1:
            each = (sign_matrix(self._patterns[0], block, slot, size, probes.device) for block in range(blocks))
            return torch.stack([flat @ one.flatten() for one in each], 1).cpu()[None]

        def draw_signs() -> Tensor:
            signs = (sign_matrix(one, block, slot, size, _CPU) for one in self._patterns for block in range(blocks))
            return torch.stack([one.flatten().to(torch.int8) for one in signs])

        signs = self._kept.get((slot, size, blocks), draw_signs)
        products = torch.zeros(len(signs), len(flat), device=_CPU)
        for some_signs, values in zip(signs.split(_PROBE_CHUNK, 1), flat.cpu().split(_PROBE_CHUNK, 1), strict=True):
            products.addmm_(some_signs.float(), values.T)
        return products.view(len(self), blocks, -1).mT
