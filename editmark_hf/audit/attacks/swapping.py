"""Attacks that take whole kinds of matrix from a public relative of the model."""

from collections.abc import Collection

from ...modeling.projections import find_block_matrices, find_token_tables
from ...scheme.patterns import Role
from ..target import AttackedModel
from .merging import mix
from .rearranging import shuffle

DOWN = (Role.DOWN,)
MLP = (Role.GATE, Role.UP, Role.DOWN)
ALL_BUT_MLP_INPUTS = tuple(role for role in Role if role not in (Role.GATE, Role.UP))


def swap(roles: Collection[Role], attacked: AttackedModel, share: float) -> None:
    """Move every matrix of these roles by `share` of the way to the relative's."""
    relative = attacked.relatives.public()
    matrices = [*find_block_matrices(attacked.model), *find_token_tables(attacked.model)]
    names = {one.parameter for one in matrices if one.role in roles}
    mix(attacked, {name: values for name, values in relative.items() if name in names}, share)


def swap_and_shuffle(attacked: AttackedModel, scale: float) -> None:
    """Take the marked layer from the relative, and then reorder and rescale every MLP's neurons."""
    relative = attacked.relatives.public()
    mix(attacked, {name: values for name, values in relative.items() if name == attacked.target.parameter}, 1)
    shuffle(attacked, scale)
