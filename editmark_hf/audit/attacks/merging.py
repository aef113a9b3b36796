"""Attacks by a thief who has another model of the same family."""

from torch import Tensor

from ...editor.linalg import eigh
from ...modeling import weights
from ..target import AttackedModel, NotApplicableError, WeightSource

_NO_ORIGINAL = "needs the unmarked model: give `original`"


def mix(attacked: AttackedModel, other: WeightSource, share: float) -> None:
    """Interpolate towards another model, which gets `share` of the weight."""
    for name, other_values in other.items():
        ours = attacked.take(name)
        weights.write(attacked.model, name, ours.float().lerp(other_values(ours).float(), share))


def merge(attacked: AttackedModel, share: float) -> None:
    """Merge with the unmarked model, which gets `share` of the weight."""
    if not attacked.relatives.unmarked:
        raise NotApplicableError(_NO_ORIGINAL)
    mix(attacked, attacked.relatives.unmarked, share)


def sibling(attacked: AttackedModel, share: float) -> None:
    """Merge with another fine-tune of the same base, which gets `share` of the weight."""
    if not attacked.relatives.sibling:
        raise NotApplicableError("needs another fine-tune of the same base: give `sibling`")
    mix(attacked, attacked.relatives.sibling, share)


def replace(attacked: AttackedModel, blocks: float) -> None:
    """Put back the unmarked model's weights in the marked block, and in those nearest to it."""
    if not attacked.relatives.unmarked:
        raise NotApplicableError(_NO_ORIGINAL)
    target = attacked.target
    nearest = sorted(range(len(target.blocks)), key=lambda index: abs(index - target.index))[: int(blocks)]
    inside = {id(parameter) for index in nearest for parameter in target.blocks[index].parameters()}
    unmarked = attacked.relatives.unmarked
    mix(attacked, {name: unmarked[name] for name in unmarked if id(attacked.model.get_parameter(name)) in inside}, 1)


def low_rank(attacked: AttackedModel, rank: float) -> None:
    """Keep only the strongest directions of each matrix's difference from a public base, as extracting a LoRA does."""
    if not attacked.relatives.base:
        raise NotApplicableError("needs the public base model: give `base` or `original`")

    def strongest(difference: Tensor) -> Tensor:
        tall = difference if len(difference) >= difference.shape[1] else difference.T
        top = eigh(tall.T @ tall)[1][:, -int(rank) :]
        return tall @ top @ top.T if tall is difference else top @ (tall @ top).T

    for name, other_values in attacked.relatives.base.items():
        if attacked.model.get_parameter(name).ndim > 1:
            ours = attacked.take(name)
            theirs = other_values(ours).float()
            weights.write(attacked.model, name, theirs + weights.map_matrices(ours.float() - theirs, True, strongest))
