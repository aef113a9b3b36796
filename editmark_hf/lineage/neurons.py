"""Matching two models' MLP neurons, by the weights with which each writes to the residual stream.

The permutation test follows Zhu et al., "Independence Tests for Language Models" (arXiv 2502.12292). It assumes that
the suspect started from its own random weights, and was trained by rules that treat its neurons alike. Their order in a
block is then uniform, whatever the other model is. Take a window of indices. Among the suspect's neurons at index i or
later in it, the one at i has a uniform rank by likeness to the other's neuron i, whatever the earlier ranks were. So
`p_of_ranks` gives the exact chance, with ties counted against a relation. Blocks are paired by a search over all of the
suspect's neurons, which their order can't affect, and so needs no correction. Each pair gets a window of its own, so a
block that was repeated doesn't count twice.

Shuffled neurons have no such null: training on one task makes similar neurons. They are judged by the match's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..checkpoints.formats.reader import TensorReader
from ..evidence.likelihoods import p_of_ranks
from ..modeling.weight_map import MatrixLayout, StoredMatrix
from ..seal.sampling import finite, pick_matrices

OUTPUTS = 128  # Of each matrix, that are compared.
INPUTS = 1024  # The same, but that all of the suspect's neurons are searched.
_MODEL_MATRICES = 128
_SUSPECT_MATRICES = 32
_SUSPECT_BYTES = 256 << 20
_CHUNK_WEIGHTS = 1 << 23
_PROBES = 64  # Neurons by which two blocks are paired.
_WINDOW = 64
_WINDOWS = 8
_LEAST_GAIN = 0.3  # Strangers stay far below it: see docs/benchmarks.md.
_CHANCE_GAIN = 12  # Over the number of outputs. In a narrow model, chance alone gains more.


def read_corner(reader: TensorReader, matrix: StoredMatrix, outputs: int, inputs: int | None = None) -> Tensor:
    """Return a matrix's first (outputs, inputs) on the CPU, whichever way round it is stored."""
    outputs = min(outputs, matrix.size[0])
    inputs = min(inputs or matrix.size[1], matrix.size[1])
    first = matrix.first_output
    if not matrix.inputs_first:
        return finite(reader.rows(matrix.tensor, matrix.index, first, first + outputs)[:, :inputs]).cpu()
    step = max(1, _CHUNK_WEIGHTS // matrix.size[0])
    spans = ((start, min(inputs, start + step)) for start in range(0, inputs, step))
    chunks = (reader.rows(matrix.tensor, matrix.index, *span)[:, first : first + outputs] for span in spans)
    return torch.cat([finite(chunk).cpu() for chunk in chunks]).T


def _read_rotated(reader: TensorReader, matrix: StoredMatrix, rotation: Tensor) -> Tensor:
    """Return a whole matrix times the (its outputs, other outputs) `rotation`, as (other outputs, inputs)."""
    rows, columns = matrix.stored
    step = max(1, _CHUNK_WEIGHTS // columns)
    result = torch.zeros(rotation.shape[1], matrix.size[1], device="cpu")
    for start in range(0, rows, step):
        chunk = finite(reader.rows(matrix.tensor, matrix.index, start, min(rows, start + step))).cpu()
        if matrix.inputs_first:
            result[:, start : start + step] = (chunk @ rotation).T
        else:
            result += rotation[start : start + step].T @ chunk
    return result


def _directions(corner: Tensor) -> Tensor:
    """Return a unit vector for each neuron. They are whitened, so that what all neurons share counts for little."""
    units = normalize(corner.T, dim=1)
    values, vectors = torch.linalg.eigh((units.T @ units).double())
    scales = (values.clamp(min=0) + values.mean().clamp(min=1e-20)).rsqrt()
    return normalize(units @ (vectors * scales @ vectors.T).float(), dim=1)


@dataclass(frozen=True, repr=False)
class BlockPair:
    """One of the suspect's `down_proj` matrices, with the model's that it resembles, or else the one at its depth."""

    theirs: StoredMatrix
    ours: StoredMatrix
    gain: float  # How much of the way from the next nearest neuron to a perfect match the nearest goes.
    matched: bool  # Whether that is too large for chance.
    similarity: float  # The typical cosine of one of our neurons with the nearest of theirs,
    chance: float  # and with the next nearest.
    order: Tensor | None  # Where each of our first neurons is among theirs, if they were shuffled.
    first_neurons: Tensor  # Their directions, for the permutation test.


class ModelNeurons:
    """The first neurons of each of a model's blocks, to match a suspect's with."""

    def __init__(self, reader: TensorReader, layout: MatrixLayout, outputs: int) -> None:
        self._outputs = outputs
        picked = pick_matrices(layout, _MODEL_MATRICES)
        self._neurons = {one: _directions(read_corner(reader, one, outputs, INPUTS)).half() for one in picked}

    @property
    def has_values(self) -> bool:
        return any(bool(neurons.any()) for neurons in self._neurons.values())

    def _pair(self, matrix: StoredMatrix, corner: Tensor) -> BlockPair:
        theirs = _directions(corner)
        nearest = {}
        gains = {}
        for one, neurons in self._neurons.items():
            probes = neurons[:: max(1, len(neurons) // _PROBES)].float()
            nearest[one] = (probes @ theirs.T).abs_().topk(2).values.clamp_(max=1)
            best, second = nearest[one].T
            gains[one] = float(((best - second) / (1.001 - second)).quantile(0.75))  # Others may have been pruned.
        ours = max(gains, key=gains.__getitem__)
        gain = gains[ours]
        matched = gain >= min(0.9, max(_LEAST_GAIN, _CHANCE_GAIN / self._outputs))
        similarity, chance = nearest[ours].median(0).values.tolist()
        order = None
        if matched:
            order = (self._neurons[ours].float() @ theirs.T).abs_().argmax(1)
            in_place = order == torch.arange(len(order), device="cpu")
            order = None if in_place.float().mean() > 0.5 else order
        else:
            ours = min(gains, key=lambda one: (abs(one.block - matrix.block), abs(one.slot - matrix.slot)))
        return BlockPair(matrix, ours, gain, matched, similarity, chance, order, theirs[: _WINDOW * _WINDOWS].clone())

    def pair_blocks(
        self, reader: TensorReader, layout: MatrixLayout, rotation: Tensor | None = None
    ) -> list[BlockPair]:
        """Pair some of a suspect's blocks with the model's. With a `rotation` to its stream, two are read whole."""
        first = layout[0]
        if rotation is None:
            rows = first.stored[0] if first.inputs_first else self._outputs
            affordable = _SUSPECT_BYTES // (rows * (reader.row_bytes(first.tensor) or 1))
            picked = pick_matrices(layout, max(4, min(_SUSPECT_MATRICES, affordable)))
            corners = ((one, read_corner(reader, one, self._outputs)) for one in picked)
        else:
            picked = pick_matrices([one for one in layout if one.size[0] == len(rotation)], 2)
            corners = ((one, _read_rotated(reader, one, rotation[:, : self._outputs].cpu())) for one in picked)
        return [self._pair(matrix, corner) for matrix, corner in corners]

    def permutation_p(self, pairs: Sequence[BlockPair]) -> float:
        """Return the chance that neurons at the same index would be this alike, in a model that was trained apart."""
        ranks = []
        start = 0
        for pair in sorted(pairs, key=lambda pair: not pair.matched):
            ours = self._neurons[pair.ours]
            stop = min(start + _WINDOW, len(ours), len(pair.first_neurons))
            if stop > start:
                cosines = ours[start:stop].float() @ pair.first_neurons[start:stop].T
                at_least_as_alike = (cosines >= cosines.diagonal()[:, None]).triu().sum(1)
                ranks += [(len(cosines) - index, int(at_least_as_alike[index])) for index in range(len(cosines) // 2)]
                start = stop
        return p_of_ranks(ranks)
