"""Evidence from weights: whether each block's W_out follows the signs of the key's seal. Nothing is run."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..checkpoints.formats.reader import TensorReader
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io.display import join_names
from ..modeling.projections import WeightMap, map_weights
from ..scheme.key import secret_of
from ..scheme.significance import PROVABLE
from ..seal import sampling
from ..seal.align import original_layout, subtract_original
from ..seal.detect import Correlation, both_ways, correlate
from ..suspects.base import UnsupportedEvidenceError
from .base import Case, Finding

MAX_MODELS = 8
_HOW = {
    "in place": "",
    "moved": ", allowing for blocks that were dropped or repeated",
    "compared": ", less the original's",
}


@dataclass(frozen=True)
class _Try:
    how: str
    agreement: Correlation
    price: int

    def p(self, models: int) -> float:
        return min(1.0, self.agreement.p * self.price * models)


def _tries(case: Case, reader: TensorReader, found: WeightMap, quick: bool) -> Iterator[_Try]:
    """The looks, the readings and the ways of matching are all fixed by the suspect's shapes, and all are paid for."""
    pattern = secret_of(case.key).pattern
    looks = [sampling.QUICK_READ] * (quick or reader.remote) + [sampling.FULL_READ] * (not quick)
    price = len(found.layouts) * (2 * len(looks) + bool(case.original))
    for sample_size in looks:
        tries = [
            _Try(how, one, price)
            for sliced in sampling.read_samples(reader, found.layouts, sample_size)
            for how, one in zip(("in place", "moved"), both_ways(pattern, sliced), strict=True)
        ]
        yield from tries
        if min(one.p(MAX_MODELS) for one in tries) <= PROVABLE / 100:  # With room for the other kinds' shares.
            break
    if case.original:
        for index, layout in enumerate(found.layouts):
            samples = subtract_original(
                reader, layout, case.original.reader, original_layout(case.original.reader, index)
            )
            yield _Try("compared", correlate(pattern, samples), price)


def _unread(found: WeightMap) -> str | None:
    if found.packed:
        return (
            f"Its weights are packed in a way that only their quantiser can undo ({join_names(found.packed, 1)}). "
            "Verify it by its replies and likelihoods."
        )
    return None if found.layouts else "Its files hold no blocks of matrices. Check that it is a language model."


def _summary(best: _Try, compared: _Try | None) -> str:
    found = best.agreement
    unlike = " No matrix resembled the original's." * bool(compared and not compared.agreement.weights)
    return (
        f"In {found.weights:,} weights of {found.matrices} matrices{_HOW[best.how]}, agreement with the secret pattern "
        f"of plus and minus signs was z = {found.z:.1f}. Chance gives 0, and seldom over 3.{unlike}"
    )


def evaluate(case: Case, quick: bool = False) -> Finding:
    """With `glance`, a few megabytes are read: the same ones whatever the key is, and whatever they show."""
    tries: list[_Try] = []
    models, unread, failure = 0, None, None
    try:
        with translate_oom():
            for reader in case.suspect.tensor_readers():
                if models == MAX_MODELS:
                    raise EditMarkError(f"It holds over {MAX_MODELS} models. Choose one with `gguf_file`.")
                models, found = models + 1, map_weights(reader)
                unread = unread or _unread(found)
                for one in _tries(case, reader, found, quick) if found.layouts else ():
                    tries.append(one)
    except EditMarkError as error:
        if not tries:
            raise
        failure = error
    if not tries:
        raise UnsupportedEvidenceError(
            unread or "It holds no whole weights in safetensors or GGUF. Verify it, which loads it."
        )
    best = min(tries, key=lambda one: (one.p(models), not one.agreement.weights, -one.agreement.z))
    alone = min(one.p(models) for one in tries if one.how != "compared")
    compared = max((one for one in tries if one.how == "compared"), key=lambda one: one.agreement.weights, default=None)
    details = vars(best.agreement) | {"how": best.how, "tries": best.price * models}
    inconclusive_reason = failure or (EditMarkError(unread) if unread and (case.named or quick) else None)
    return Finding(
        best.p(models), alone, alone, _summary(best, compared), details, inconclusive_reason=inconclusive_reason
    )
