"""Telling whether a release is a public base with nothing but a watermark on it.

A seal moves every weight the way that its sign says, and training moves about half of them the other way.
"""

from collections.abc import Iterator

from ..lineage.share import Matrices
from ..scheme.exhibit import Exhibit
from ..scheme.patterns import FIRST_SEAL, Role
from ..seal.sampling import pick_matrices
from ..seal.signs import sign_matrix

_MATRICES = 32  # Of each role.
_MOST_CONTRARY = 0.001  # The share of a matrix's weights that may have moved against the seal.


def _contrary_shares(release: Matrices, base: Matrices, exhibit: Exhibit) -> Iterator[float]:
    """Yield, for some matrices of the blocks, the share of weights whose change the exhibit's signs can't explain."""
    patterns = exhibit.patterns()
    for role, layout in release.layouts.items():
        if role in (Role.EMBEDDINGS, Role.HEAD):  # The token bias moves those too.
            continue
        for matrix in pick_matrices(layout, _MATRICES):
            ours, before = (model.corners(role, matrix.block, matrix.slot) for model in (release, base))
            if not before or ours[0].shape != before[0].shape:
                yield 1.0
                continue
            change = ours[0] - before[0]
            if exhibit.part == FIRST_SEAL and role != Role.DOWN:  # That version leaves it as it was.
                yield float((change != 0).float().mean())
                continue
            pattern = patterns.first if exhibit.part == FIRST_SEAL else patterns.of_role(role)
            signs = sign_matrix(pattern, matrix.block, matrix.slot, change.shape, change.device)
            if signs.any():
                yield float((change * signs < 0).sum() / signs.count_nonzero())


def is_seal_only(release: Matrices, base: Matrices, exhibit: Exhibit) -> bool:
    """Say whether the seal accounts for every matrix that was compared, but for one that may hold the mark."""
    shares = list(_contrary_shares(release, base, exhibit))
    return len(shares) > 2 and sum(share > _MOST_CONTRARY for share in shares) <= 1
