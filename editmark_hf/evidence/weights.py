"""Evidence from weights: the seal's tests, run on each model that a suspect holds. No model is run."""

from collections.abc import Sequence

from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io.display import join_names
from ..modeling.projections import WeightMap
from ..scheme.key import secret_of
from ..seal.detect import MAX_MODELS, SealTest, run_seal_tests
from ..suspects.base import UnsupportedEvidenceError
from .base import Case, Finding

_METHODS = {
    "in place": "",
    "moved": ", allowing for blocks that were dropped or repeated",
    "compared": ", less the original's",
}


def _why_unreadable(weight_map: WeightMap) -> str | None:
    if weight_map.packed:
        return (
            f"Its weights are packed in a way that only their quantiser can undo ({join_names(weight_map.packed, 1)}). "
            "Verify it by its replies and likelihoods."
        )
    return None if weight_map.layouts else "Its files hold no blocks of matrices. Check that it is a language model."


def _summary(best: SealTest, tests: Sequence[SealTest]) -> str:
    found = best.correlation
    summary = (
        f"In {found.weights:,} weights of {found.matrices} matrices{_METHODS[best.method]}, agreement with the secret "
        f"pattern of plus and minus signs was z = {found.z:.1f}. Chance gives 0, and seldom over 3."
    )
    compared = [test.correlation.weights for test in tests if test.method == "compared"]
    return f"{summary} No matrix resembled the original's." if compared and not any(compared) else summary


def evaluate(case: Case, quick: bool = False) -> Finding:
    """Test every model's weights for the seal. With `quick`, only a few megabytes are read, the same for any key."""
    tests: list[SealTest] = []
    models = 0
    unreadable = failure = None
    try:
        with translate_oom():
            for reader in case.suspect.tensor_readers():
                if models == MAX_MODELS:
                    raise EditMarkError(f"It holds over {MAX_MODELS} models. Choose one with `gguf_file`.")
                models += 1
                weight_map = reader.weight_map()
                unreadable = unreadable or _why_unreadable(weight_map)
                pattern = secret_of(case.key).pattern
                original = case.original.tensor_reader if case.original else None
                tests.extend(run_seal_tests(reader, weight_map.layouts, pattern, original, quick=quick))
    except EditMarkError as error:  # What was found before the failure can still detect.
        if not tests:
            raise
        failure = error
    if not tests:
        cause = unreadable or "It holds no whole weights in safetensors or GGUF. Verify it, which loads it."
        raise UnsupportedEvidenceError(cause)
    if unreadable and not failure and (case.named or quick):
        failure = EditMarkError(unreadable)
    best = min(tests, key=lambda test: (test.p(models), not test.correlation.weights, -test.correlation.z))
    p_key_only = min(test.p(models) for test in tests if test.method != "compared")
    return Finding(
        p=best.p(models),
        p_key_only=p_key_only,
        p_unforgeable=p_key_only,
        summary=_summary(best, tests),
        details=vars(best.correlation) | {"how": best.method, "tries": best.factor * models},
        inconclusive_reason=failure,
    )
