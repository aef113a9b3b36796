"""Tracing by weights: whose seal a suspect carries. Its weights are folded into the buckets once, for all names.

With f the folded weights, z = ⟨code, f⟩ / ‖f‖. A name's code is a sum of fair coins that only its own copy depends on.
So for an innocent name, z ≥ t has a chance of at most exp(-t²/2) by Hoeffding's inequality, whatever f is. It may be
made with the layout, the owner's seal and `original`, and from any mixture of other buyers' copies.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy
import torch

from ..engine.oom import explained
from ..errors import EditMarkError
from ..evidence.base import Case
from ..evidence.weights import MAX_MODELS, original_reading
from ..modeling.projections import survey
from ..scheme.key import secret_of
from ..scheme.patterns import BUCKETS, COINS, Layout
from ..scheme.secret import Secret
from ..seal import sampling
from ..seal.align import less_original
from ..seal.detect import moved
from ..seal.sampling import Look, Piece
from ..seal.signs import buckets
from .candidates import Array, Crowd

_COMPARED = Look(1 << 26, 32)  # Each colluder's share is faint, so more is compared than for the owner's seal.
_MAX_FOLDS = 8
_CHUNK = 32  # Names, whose codes then stay in the processor's cache.


@dataclass(frozen=True, repr=False)
class Fold:
    values: Array  # Of length 1.
    excess: float  # Its power over the weights' own. Anything that follows the layout raises it above 1.


def fold(layout: Layout, pieces: Iterable[Piece]) -> Fold | None:
    sums, power = torch.zeros(2 * BUCKETS, dtype=torch.float64, device="cpu"), 0.0
    for piece in pieces:
        values = piece.values.float()
        places = buckets(layout, piece.block, piece.slot, values.shape, values.device)
        sums += values.new_zeros(2 * BUCKETS).index_add_(0, places.flatten(), values.flatten()).cpu()
        power += float(values.square().sum())
    folded = sums[BUCKETS:] - sums[:BUCKETS]
    size = float(folded.norm())
    return Fold((folded / size).float().numpy(), size**2 / power) if size else None


def _folds(case: Case) -> Iterator[Fold | None]:
    secret = secret_of(case.key)
    for shelf in islice(case.suspect.shelves(), MAX_MODELS):
        readings = survey(shelf).readings
        for pieces in sampling.read(shelf, readings, sampling.THOROUGH) if readings else ():
            yield fold(secret.layout, pieces)
            yield fold(secret.layout, moved(secret.pattern, pieces))
        for index, reading in enumerate(readings) if case.original else ():
            assert case.original
            own = original_reading(case.original.shelf, index)
            yield fold(secret.layout, less_original(shelf, reading, case.original.shelf, own, _COMPARED))


def _ones(data: bytes) -> Array:
    """How many bits of each byte are 1, eight bytes at a time."""
    words, each = numpy.frombuffer(data, numpy.uint64), 0x0101010101010101
    words = words - (words >> numpy.uint64(1) & numpy.uint64(0x55 * each))
    words = (words & numpy.uint64(0x33 * each)) + (words >> numpy.uint64(2) & numpy.uint64(0x33 * each))
    return (words + (words >> numpy.uint64(4)) & numpy.uint64(0x0F * each)).view(numpy.uint8)


def agreements(secret: Secret, identities: list[str], folds: list[Fold]) -> Array:
    """(names, folds) z."""
    matrix, z = numpy.stack([one.values for one in folds]), numpy.empty((len(identities), len(folds)), numpy.float32)
    for start in range(0, len(identities), _CHUNK):
        ones = _ones(b"".join(secret.imprint(identity).coins() for identity in identities[start : start + _CHUNK]))
        ones = ones.reshape(-1, BUCKETS).astype(numpy.float32)
        for column, row in enumerate(matrix):
            z[start : start + _CHUNK, column] = numpy.einsum("nb,b->n", ones, row)
    return (2 * z - COINS * matrix.sum(1)) / COINS**0.5


def p_values(case: Case, crowd: Crowd) -> Array:
    """For each name. They have paid for the folds, and are yet to pay for the other names."""
    with explained():
        folds = sorted(filter(None, _folds(case)), key=lambda one: -one.excess)[:_MAX_FOLDS]
    if not folds:
        raise EditMarkError(f"The weights of {case.suspect.name} can't be read. Trace it by its replies.")
    z = agreements(secret_of(case.key), crowd.identities, folds).max(1).clip(0).astype(numpy.float64)
    return len(folds) * numpy.exp(-(z**2) / 2).clip(1e-300)
