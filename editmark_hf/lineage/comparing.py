"""`compare`: whether a suspect and a model share a training history. It needs no mark and no key."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torch import nn

from ..checkpoints.formats.reader import ModelTensorReader, TensorReader
from ..checkpoints.source import Source
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..evidence.verdict import require_alpha
from ..evidence.weights import why_unreadable
from ..io.display import describe_odds, model_name
from ..modeling.preparation import unwrap
from ..modeling.weight_map import MatrixLayout, has_down_proj_name
from ..scheme.significance import DEFAULT_ALPHA
from ..seal.align import find_rotation
from ..suspects.base import Suspect
from ..suspects.opening import is_url
from ..suspects.repo import RepoSuspect
from .neurons import OUTPUTS, BlockPair, ModelNeurons
from .share import Share, measure_share, require_base_of

ASSUMPTION = (
    "The p-value assumes that models which are trained apart start from different random weights, and that training "
    "treats their neurons alike."
)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """What two models' weights show of their history. It is never provable, and doesn't say which came first.

    Attributes:
        related: Whether they share a training history. Two fine-tunes of one base do.
        p_value: How often models that were trained apart would have such similar neurons at the same indices, if
            `assumption` holds. It is None where no exact test applies, as when the relation shows only in shuffled
            neurons.
        share: With `base`, how much of (model − base) the suspect holds: 1 for all, and 0 for none.
        explained: With `base`, how much of the variance of (suspect − base) that accounts for, from 0 to 1. Both are
            None if the suspect is related, but its matrices can't be lined up with the model's.
        similarity: The typical cosine of one of the model's neurons with its nearest in the suspect.
        summary: All that in plain words.
        details: Further figures, whose keys may change.
    """

    related: bool
    p_value: float | None
    share: float | None = None
    explained: float | None = None
    similarity: float
    suspect: str = field(repr=False)
    model: str = field(repr=False)
    base: str | None = field(repr=False)
    assumption: str = field(default=ASSUMPTION, repr=False)
    summary: str = field(repr=False)
    details: dict[str, Any] = field(repr=False, hash=False)

    def __bool__(self) -> bool:
        return self.related

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


class Weights:
    """The weights of a repo, a folder, a GGUF file, a loaded model or an opened suspect."""

    def __init__(self, given: Any, argument: str, token: str | bool | None = None) -> None:
        if isinstance(given, str | os.PathLike) and not is_url(given):
            given = RepoSuspect(Source(given, token=token))
        if isinstance(given, nn.Module):
            self.name = model_name(getattr(unwrap(given), "name_or_path", None) or "a loaded model")
        elif isinstance(given, Suspect) and "weights" in given.evidence_kinds:
            self.name = f"{given.name} at {given.revision}" if given.revision else given.name
        else:
            raise EditMarkError(f"`{argument}` has no weights to read. Give a repo, a folder, a GGUF file or a model.")
        self._given = given

    @property
    def count(self) -> int:
        """The most that `readers` yields."""
        return self._given.reader_count() if isinstance(self._given, Suspect) else 1

    def readers(self) -> Iterator[TensorReader | EditMarkError]:
        """Yield a reader of each whole model, or why it can't be read. An adapter is loaded on its base for that."""
        if isinstance(self._given, nn.Module):
            yield ModelTensorReader(unwrap(self._given))
            return
        yield from (one for one in self._given.tensor_readers() if isinstance(one, EditMarkError) or not one.is_adapter)
        if isinstance(self._given, RepoSuspect) and self._given.is_stale:
            yield EditMarkError(str(self._given.inconclusive_reason()))

    def first(self) -> tuple[TensorReader, MatrixLayout]:
        """Return a reader of its first whole model, and its `down_proj` matrices."""
        reader = next(self.readers())
        if isinstance(reader, EditMarkError):
            raise reader
        if not (layouts := reader.weight_map().layouts):
            raise EditMarkError(f"{self.name} holds no blocks of matrices that can be read. Give it unquantised.")
        return reader, layouts[0]


class _Match(NamedTuple):
    """How one layout of one of the suspect's models matches the model."""

    reader: TensorReader
    layout: MatrixLayout
    pairs: list[BlockPair]
    p: float | None  # Corrected for all the suspect's models and layouts.
    rotated: bool

    @property
    def matched(self) -> list[BlockPair]:
        return [pair for pair in self.pairs if pair.matched]

    @property
    def typical(self) -> BlockPair:
        """The pair of median similarity, among those that match if any do."""
        pairs = self.matched or self.pairs
        return sorted(pairs, key=lambda pair: pair.similarity)[len(pairs) // 2]

    def is_related(self, alpha: float) -> bool:
        return bool(self.matched) or (self.p is not None and self.p <= alpha)


def _matches(reader: TensorReader, model: TensorReader, own: MatrixLayout, models: int, alpha: float) -> list[_Match]:
    """Match each likely layout of a suspect's model. If none is related, try the first with its stream rotated."""
    layouts = reader.weight_map().layouts
    own_width = own[0].size[0]
    neurons: dict[int, ModelNeurons] = {}
    found = []
    for layout in layouts:
        outputs = min(OUTPUTS, *(matrix.size[0] for matrix in (*own, *layout)))
        ours = neurons[outputs] = neurons.get(outputs) or ModelNeurons(model, own, outputs)
        if model.fault or not ours.has_values:
            raise EditMarkError(model.fault or "The model's matrices hold only zeros, or no numbers. Fetch it again.")
        pairs = ours.pair_blocks(reader, layout)
        is_exact = has_down_proj_name(layout) and has_down_proj_name(own)  # Other matrices' inputs aren't all alike.
        p = min(1.0, ours.permutation_p(pairs) * len(layouts) * models) if is_exact else None
        found.append(_Match(reader, layout, pairs, p, rotated=False))
    if layouts and not any(match.is_related(alpha) for match in found):
        if (rotation := find_rotation(reader, layouts[0][0].size[0], model, own_width)) is not None:
            pairs = next(iter(neurons.values())).pair_blocks(reader, layouts[0], rotation)
            found.append(_Match(reader, layouts[0], pairs, None, rotated=True))
    return found


def _why_unread(reader: TensorReader, matches: list[_Match]) -> str | None:
    """Say why a suspect's model wasn't read well enough to be called unrelated, if it wasn't."""
    if matches and not any(pair.first_neurons.any() for match in matches for pair in match.pairs):
        return reader.fault or "Its matrices hold only zeros, or no numbers. Fetch it again."
    unreadable = why_unreadable(reader, reader.weight_map(), reader.role_map())
    return reader.fault or (unreadable and f"{unreadable.partition('. ')[0]}. Compare a copy that is unpacked.")


def _all_matches(suspect: Weights, model: TensorReader, own: MatrixLayout, alpha: float) -> list[_Match]:
    """Match each of the suspect's models. Raise rather than call a suspect unrelated that wasn't read in full."""
    found = []
    failures = []
    for reader in suspect.readers():
        try:
            if isinstance(reader, EditMarkError):
                raise reader
            matches = _matches(reader, model, own, suspect.count, alpha)
            found += matches
            if why := _why_unread(reader, matches):
                raise EditMarkError(f"No result for {suspect.name}. {why}")
        except EditMarkError as error:
            failures.append(error)
    if failures and not any(match.is_related(alpha) for match in found):
        raise failures[0]
    if not found:
        raise EditMarkError(f"{suspect.name} holds no blocks of matrices. Check that it is a language model.")
    return found


def _describe_match(match: _Match, related: bool, p: float | None) -> list[str]:
    typical = match.typical
    said = [
        f"Of the suspect's MLPs that were read, {len(match.matched)} of {len(match.pairs)} match one of the model's. "
        f"A neuron's best match has a cosine of {typical.similarity:.2f}, and its second best {typical.chance:.2f}."
    ]
    if p is not None:
        said.append(
            f"Models that were trained apart would have neurons this alike at the same places {describe_odds(p)}."
        )
        said.append(ASSUMPTION)
    elif related:
        cause = "The suspect's matrices aren't named as an MLP's are"
        if match.rotated:
            cause = "They match only once the suspect's residual stream is rotated"
        elif match.p is not None:
            cause = "The suspect's neurons are in another order"
        said.append(f"{cause}, so there is no exact test, and no p-value. The match is far above any stranger's.")
    if related:
        said.append("That doesn't say which came first: two fine-tunes of one base are related too.")
    return said


def _describe_share(share: Share | None) -> str:
    if share is None:
        return "Its matrices can't be lined up with the model's, so its share of the model's changes wasn't measured."
    return (
        f"The suspect holds {max(0, share.share):.0%} of the model's changes from the base, and they explain "
        f"{share.explained:.0%} of how the suspect differs from that base. Those are measurements, and whoever "
        "chooses the base can inflate them, so the accused should name it."
    )


def compare(
    suspect: Any, model: Any, *, base: Any = None, alpha: float = DEFAULT_ALPHA, token: str | bool | None = None
) -> Comparison:
    """Tell from their weights whether two models share a training history. Neither needs a mark.

    Each is a repo, a folder, a GGUF file, a loaded model, or what `open_suspect` returns. Files are read by ranges,
    and only an adapter is loaded.

    Args:
        base: The model that `model` was trained from. The result then has `share` and `explained`.
        alpha: The greatest p-value that counts as related.
        token: A Hugging Face token. By default, the one you logged in with.
    """
    require_alpha(alpha)
    theirs = Weights(suspect, "suspect", token)
    ours = Weights(model, "model", token)
    before = None if base is None else Weights(base, "base", token)
    with translate_oom():
        reader, layout = ours.first()
        matches = _all_matches(theirs, reader, layout, alpha)
        relatives = [match for match in matches if match.is_related(alpha)]
        best = max(relatives, key=lambda match: match.typical.similarity, default=None)
        best = best or min(matches, key=lambda match: 2 if match.p is None else match.p)
        share = None if relatives else Share(0.0, 0.0)
        if before and relatives:  # A stranger holds none of the model's changes, whatever the base is.
            base_reader, base_layout = before.first()
            require_base_of(reader, layout, base_reader, base_layout)
            # Of several models, as with an adapter beside its base, the one that holds most counts.
            for match in (match for match in relatives if not match.rotated):
                readers = (match.reader, reader, base_reader)
                own = measure_share(readers, (match.layout, layout, base_layout), match.pairs)
                if own and (share is None or own.share > share.share):
                    best, share = match, own
    p = best.p if not relatives or (best.p is not None and best.p <= alpha) else None
    typical = best.typical
    result = Comparison(
        related=bool(relatives),
        p_value=p,
        similarity=typical.similarity,
        suspect=theirs.name,
        model=ours.name,
        base=before.name if before else None,
        summary=" ".join(_describe_match(best, bool(relatives), p)),
        details={
            "next_nearest": typical.chance,
            "gain": max(pair.gain for match in matches for pair in match.pairs),
            "blocks_read": len(best.pairs),
            "blocks": [[pair.theirs.block, pair.ours.block] for pair in best.matched],
            "shuffled": any(pair.order is not None for pair in best.pairs),
            "rotated": best.rotated,
        },
    )
    if not before:
        return result
    result = replace(result, summary=f"{result.summary} {_describe_share(share)}")
    return replace(result, share=share.share, explained=share.explained) if share else result
