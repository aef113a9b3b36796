"""Attacks by a thief who has another model of the same family."""

from torch import Tensor

from ...editor.linalg import eigh
from ...modeling import projections, weights
from ..target import AttackedModel, NotApplicableError, WeightSource

_NO_ORIGINAL = "needs the unmarked model: pass `original`"


def _mix(target: AttackedModel, other: WeightSource, share: float) -> None:
    for name, instead in other.items():
        ours = target.take(name)
        weights.write(target.model, name, ours.float().lerp(instead(ours).float(), share))


def merge(target: AttackedModel, share: float) -> None:
    """`share` is the unmarked model's."""
    if not target.relatives.unmarked:
        raise NotApplicableError(_NO_ORIGINAL)
    _mix(target, target.relatives.unmarked, share)


def sibling(target: AttackedModel, share: float) -> None:
    """`share` is the sibling's."""
    if not target.relatives.sibling:
        raise NotApplicableError("needs another fine-tune of the same base: pass `sibling`")
    _mix(target, target.relatives.sibling, share)


def replace(target: AttackedModel, blocks: float) -> None:
    """Put back the unmarked model's weights in the marked block, and in those nearest to it."""
    if not target.relatives.unmarked:
        raise NotApplicableError(_NO_ORIGINAL)
    site = target.site
    nearest = sorted(range(len(site.blocks)), key=lambda index: abs(index - site.index))[: int(blocks)]
    inside = {id(parameter) for index in nearest for parameter in site.blocks[index].parameters()}
    unmarked = target.relatives.unmarked
    _mix(target, {name: unmarked[name] for name in unmarked if id(target.model.get_parameter(name)) in inside}, 1)


def low_rank(target: AttackedModel, rank: float) -> None:
    """Keep only the strongest directions of each matrix's difference from a public base, as extracting a LoRA does."""
    if not target.relatives.base:
        raise NotApplicableError("needs the public base model: pass `base` or `original`")

    def strongest(difference: Tensor) -> Tensor:
        tall = difference if len(difference) >= difference.shape[1] else difference.T
        top = eigh(tall.T @ tall)[1][:, -int(rank) :]
        return tall @ top @ top.T if tall is difference else top @ (tall @ top).T

    for name, instead in target.relatives.base.items():
        if target.model.get_parameter(name).ndim > 1:
            ours = target.take(name)
            theirs = instead(ours).float()
            weights.write(target.model, name, theirs + projections.map_matrices(ours.float() - theirs, True, strongest))
