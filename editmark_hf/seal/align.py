"""Subtracting the original's weights from a suspect's, after matching up their residual streams, blocks and neurons.

None of this sees the key, so the bound in `detect.py` holds for whatever comes out.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..checkpoints.formats.reader import TensorReader
from ..errors import EditMarkError
from ..modeling.weight_map import MatrixLayout, StoredMatrix, find_embeddings
from .sampling import SampleSize, WeightSample, finite, pick_matrices, standardise

ALIGNED_READ = SampleSize(1 << 25, 16)
# For a scan. With its bytes limited, it looks for no rotation, which takes whole matrices and many embeddings.
QUICK_ALIGNED_READ = SampleSize(1 << 23, 4, total_bytes=16_000_000)
_OUTPUTS_PER_MATRIX = 32  # A sample of more matrices also takes more of each one's outputs.
_MAX_STREAM = 1 << 14
_MAX_MATRIX = 1 << 30
_TOKENS_PER_WIDTH = 3
_PROBES = 64  # Neurons that are tried first, to see whether two matrices are related.
_CHUNK = 2048  # Neurons that are matched at a time.
_NEIGHBOURS = 25  # How many of the original's blocks are tried for each of the suspect's.
_ALIKE = 0.5  # The cosine from which two neurons match.
_IN_PLACE = 0.9  # The cosine from which a neuron is taken to be where it was.


def find_rotation(suspect: TensorReader, width: int, original: TensorReader, own_width: int) -> Tensor | None:
    """Return the rotation from the suspect's residual stream to the original's, by Procrustes on the embeddings.

    It is None if the streams already agree.
    """
    names = [
        find_embeddings(one.shapes, one.row_bytes, size) for one, size in ((suspect, width), (original, own_width))
    ]
    if names[0] is None or names[1] is None or max(width, own_width) > _MAX_STREAM:
        return None
    tokens = min(suspect.shapes[names[0]][0], original.shapes[names[1]][0])

    def tables(count: int) -> tuple[Tensor, Tensor]:
        start = max(0, min(tokens // 16, tokens - count))  # The first tokens are often unused.
        theirs, ours = (
            normalize(finite(reader.rows(str(name), 0, start, min(tokens, start + count))), dim=1)
            for reader, name in zip((suspect, original), names, strict=True)
        )
        return theirs, ours.to(theirs.device)

    theirs, ours = tables(_PROBES)
    if width == own_width and (theirs * ours).sum(1).mean() > 0.9:
        return None
    theirs, ours = tables(_TOKENS_PER_WIDTH * max(width, own_width))
    product = theirs.T @ ours
    left, _, right = torch.linalg.svd(product.cpu() if product.is_mps else product, full_matrices=False)
    return (left @ right).to(product.device)


def _neurons(
    reader: TensorReader, matrix: StoredMatrix, outputs: int, rotation: Tensor | None = None, most_bytes: int = 0
) -> Tensor:
    """Return the (inputs, outputs) weights with which each neuron writes to the original's first `outputs` channels.

    Of a matrix that is stored inputs first, `most_bytes` may leave out the later neurons.
    """
    rows = matrix.stored[0] if matrix.inputs_first or rotation is not None else min(outputs, matrix.stored[0])
    if matrix.inputs_first and most_bytes:
        affordable = max(most_bytes // 4, most_bytes - reader.fixed_bytes(matrix.tensor))
        rows = max(1, min(rows, affordable // (reader.row_bytes(matrix.tensor) or 1)))
    values = finite(reader.rows(matrix.tensor, matrix.index, 0, rows))
    values = values if matrix.inputs_first else values.T
    return values[:, :outputs] if rotation is None else values @ rotation[:, :outputs].to(values.device)


def _nearest(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each of our neurons, the cosine with the most similar of theirs, and its index. All have length 1."""
    found = [(chunk @ theirs.T).abs_().max(1) for chunk in ours.split(_CHUNK)]
    return torch.cat([one.values for one in found]), torch.cat([one.indices for one in found])


def _difference(ours: Tensor, theirs: Tensor) -> Tensor | None:
    """Return each matched neuron less its component along the original's, or None if the neurons don't match."""
    ours = normalize(ours.to(theirs.device), dim=1)
    theirs = normalize(theirs, dim=1)
    if _nearest(theirs[:: max(1, len(theirs) // _PROBES)], ours)[0].mean() < _ALIKE:
        return None
    matched = theirs
    cosines = (ours * theirs).sum(1) if ours.shape == theirs.shape else None
    if cosines is None or (cosines < _IN_PLACE).float().mean() > 0.01:
        cosines, places = _nearest(ours, theirs)
        matched = theirs[places]
    overlap = (matched * ours).sum(1, keepdim=True)
    residual = (matched - overlap * ours) * overlap.sign() * (cosines[:, None] >= _ALIKE)
    return residual * (residual.norm(dim=1, keepdim=True) > 1e-5)  # Standardising would blow up mere rounding errors.


def subtract_original(
    suspect: TensorReader,
    layout: MatrixLayout,
    original: TensorReader,
    own_layout: MatrixLayout,
    sample_size: SampleSize = ALIGNED_READ,
) -> Iterator[WeightSample]:
    """Yield the suspect's matrices less the original's, at the original's blocks and in its order of neurons."""
    width, own_width = layout[0].size[0], own_layout[0].size[0]
    usable = [one for one in layout if one.size[0] == width and one.size[0] * one.size[1] <= _MAX_MATRIX]
    rotation = None if sample_size.total_bytes else find_rotation(suspect, width, original, own_width)
    outputs = min(_OUTPUTS_PER_MATRIX * sample_size.matrices, own_width, own_width if rotation is not None else width)
    count = max(2, min(sample_size.matrices, sample_size.weights // (outputs * max(one.size[1] for one in layout))))
    unmatched = [one for one in own_layout if one.size[0] == own_width]
    shift = 0
    misses = 0
    for matrix in pick_matrices(usable, count):
        theirs = _neurons(suspect, matrix, outputs, rotation, (sample_size.total_bytes or 0) // count)
        distances = {one: abs(one.block - matrix.block - shift) for one in unmatched if one.slot == matrix.slot}
        for other in sorted(distances, key=distances.__getitem__)[:_NEIGHBOURS]:
            if (residual := _difference(_neurons(original, other, outputs), theirs)) is not None:
                unmatched.remove(other)
                shift = other.block - matrix.block
                misses = 0
                yield WeightSample(other.block, other.slot, standardise(residual.T))
                break
        else:
            misses += 1
            if misses == 3:  # It is no relative.
                return


def original_layout(reader: TensorReader, index: int) -> MatrixLayout:
    """Return the original's layout to compare with the suspect's layout of that index."""
    if not (own := reader.weight_map().layouts):
        raise EditMarkError("The weights of `original` can't be read. Give the unquantised model.")
    return own[min(index, len(own) - 1)]
