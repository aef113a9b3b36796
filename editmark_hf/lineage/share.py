"""Measuring how much of a model's changes from its base a suspect holds. It is a regression, and has no p-value.

With D the model less the base, and E the suspect less the base, the share is ⟨E, D⟩ / ‖D‖². The part of E that this
explains is their squared cosine. Both are estimated from a corner of each matrix.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, normalize

from ..checkpoints.formats.reader import TensorReader
from ..errors import EditMarkError
from ..modeling.weight_map import MatrixLayout, StoredMatrix, weights_in
from ..scheme.patterns import Role
from ..seal.sampling import pick_matrices
from .neurons import INPUTS, OUTPUTS, BlockPair, read_corner

_MATRICES = 32  # Of each role.
_LINED_UP = 0.5  # The cosine from which two matrices are taken to have their rows and columns in the same order.
_TOKEN_TABLES = (Role.EMBEDDINGS, Role.HEAD)


class WrongBaseError(EditMarkError):
    """A model has no changes from this base that could be measured."""


@dataclass(frozen=True)
class Share:
    share: float
    explained: float


class Matrices:
    """A model's matrices, by role, block and slot."""

    def __init__(self, reader: TensorReader, down: MatrixLayout) -> None:
        self.reader = reader
        self.layouts = {Role.DOWN: down, **next(iter(reader.role_map().stacks.values()), {})}
        self._places = {(role, one.block, one.slot): one for role, own in self.layouts.items() for one in own}

    def corners(self, role: Role, block: int, slot: int, order: Tensor | None = None) -> list[Tensor]:
        """Return a matrix's corner in each order of rows that its format may have, or nothing if it has no such one."""
        if (matrix := self._places.get((role, block, slot))) is None:
            return []
        if order is not None:
            return [read_corner(self.reader, matrix, OUTPUTS)[:, order]]
        head = self.reader.reordered_head_size() if role in (Role.QUERY, Role.KEY) else 0
        if not head or head % 2 or matrix.size[0] % head or head > 4 * OUTPUTS:
            return [read_corner(self.reader, matrix, OUTPUTS, INPUTS)]
        heads = read_corner(self.reader, matrix, -(-OUTPUTS // head) * head, INPUTS)
        # llama.cpp interleaves each head's two halves in some architectures.
        return [heads, heads.unflatten(0, (-1, head // 2, 2)).transpose(1, 2).flatten(0, 2)]


def _cosine(one: Tensor, other: Tensor) -> float:
    return float(cosine_similarity(one.flatten(), other.flatten(), 0))


def _best_orders(*choices: Sequence[Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """Return the suspect's, the model's and the base's corner, cut to one size, in the orders that agree best."""
    rows, columns = (min(own[0].shape[axis] for own in choices) for axis in (0, 1))
    theirs, ours, base = max(
        product(*([corner[:rows, :columns] for corner in own] for own in choices)),
        key=lambda corners: _cosine(corners[0], corners[1]) + _cosine(corners[2], corners[1]),
    )
    return theirs, ours, base


def _differences(theirs: Tensor, ours: Tensor, base: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the suspect's and the model's difference from the base, or None if the suspect's matrix doesn't line up.

    Rows or columns that were rescaled are scaled back. Whatever lies along them is then left out of both.
    """

    def misfit(scales: Tensor) -> float:
        return float((theirs - scales * ours).square().sum())

    plain = misfit((theirs * ours).sum() / ours.square().sum().clamp(min=1e-30))
    for axis in (0, 1):
        scales = (theirs * ours).sum(axis, keepdim=True) / ours.square().sum(axis, keepdim=True).clamp(min=1e-30)
        is_rescaled = misfit(scales) < plain / 2 and (scales - 1).abs().median() > 0.05
        if is_rescaled and _cosine(theirs, scales * ours) > _LINED_UP:
            along = normalize(ours, dim=axis)
            held, made = ((theirs / scales).nan_to_num(0, 0, 0) - base, ours - base)
            held, made = (one - along * (one * along).sum(axis, keepdim=True) for one in (held, made))
            return held, made
    if max(_cosine(theirs, ours), _cosine(theirs, base)) < _LINED_UP:
        return None
    return theirs - base, ours - base


def _sampled(model: Matrices, blocks: Mapping[int, BlockPair]) -> Iterator[tuple[Role, StoredMatrix]]:
    for role, layout in model.layouts.items():
        paired = [one for one in layout if role in _TOKEN_TABLES or one.block in blocks]
        yield from ((role, one) for one in pick_matrices(paired, _MATRICES))


def require_base_of(model: TensorReader, layout: MatrixLayout, base: TensorReader, base_layout: MatrixLayout) -> None:
    """Refuse a base whose matrices aren't the model's own, but for training."""
    ours, theirs = Matrices(model, layout), Matrices(base, base_layout)
    cosines = []
    for one in pick_matrices(layout, 5):
        own, other = (matrices.corners(Role.DOWN, one.block, one.slot) for matrices in (ours, theirs))
        cosines.append(_cosine(own[0], other[0]) if other and own[0].shape == other[0].shape else 0.0)
    if sorted(cosines)[len(cosines) // 2] < _LINED_UP / 2:
        raise WrongBaseError(
            "`base` isn't what the model was trained from: their matrices don't line up, block by block. "
            "Give that model, or leave `base` out."
        )


def measure_share(
    readers: Sequence[TensorReader], down_layouts: Sequence[MatrixLayout], pairs: Sequence[BlockPair]
) -> Share | None:
    """Regress the suspect's changes on the model's, in the paired blocks. Return None if no matrix lines up.

    `readers` and `down_layouts` are the suspect's, the model's and the base's.
    """
    suspect, model, base = map(Matrices, readers, down_layouts)
    blocks = {pair.ours.block: pair for pair in sorted(pairs, key=lambda pair: (pair.matched, pair.similarity))}
    sums: dict[Role, Tensor] = defaultdict(lambda: torch.zeros(4, dtype=torch.float64, device="cpu"))
    for role, matrix in _sampled(model, blocks):
        pair = None if role in _TOKEN_TABLES else blocks[matrix.block]
        order = pair.order if pair and pair.ours == matrix else None
        corners = (
            suspect.corners(role, pair.theirs.block if pair else matrix.block, matrix.slot, order),
            model.corners(role, matrix.block, matrix.slot),
            base.corners(role, matrix.block, matrix.slot),
        )
        if all(corners) and (differences := _differences(*_best_orders(*corners))):
            held, made = (one.double().flatten() for one in differences)
            sums[role] += torch.stack([held @ made, made @ made, held @ held, held.new_tensor(len(held))])
    if not sums:
        return None
    # Each role's sample stands for all of that role's weights.
    totals = sum(own[:3] * weights_in(model.layouts[role]) / own[3] for role, own in sums.items())
    shared, made_power, held_power = torch.as_tensor(totals).tolist()
    if not made_power:
        raise WrongBaseError(
            "The model and `base` have the same weights wherever they were compared, so there are no changes to look "
            "for. Give the model that yours was trained from."
        )
    explained = max(0.0, shared) ** 2 / (made_power * held_power) if held_power else 0.0
    return Share(shared / made_power, min(1.0, explained))
