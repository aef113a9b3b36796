"""Evidence from weights: the seal's tests, run on each model that a suspect holds. No model is run."""

from collections.abc import Sequence

from ..checkpoints.formats.reader import TensorReader
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io.display import join_names
from ..modeling.weight_map import MAX_GUESSES, WeightMap
from ..scheme.key import secret_of
from ..scheme.significance import PROVABLE
from ..seal.detect import Correlation, SealTest, run_seal_tests
from ..suspects.base import UnsupportedEvidenceError
from .base import Case, Finding

_METHODS = {
    "in place": "",
    "moved": ", allowing for blocks that were dropped or repeated",
    "compared": ", less the original's",
}


def _why_unreadable(reader: TensorReader, weight_map: WeightMap) -> str | None:
    """Say why some of a model's matrices weren't tested. Files that hold only a head, say, have none to test."""
    if weight_map.packed:
        return (
            f"Its weights are packed in a format or variant that isn't known ({join_names(weight_map.packed, 1)}). "
            "Verify it by its replies and likelihoods."
        )
    if not weight_map.whole:
        return (
            f"Its matrices can be laid out in over {MAX_GUESSES} ways, and no more are tried. Verify it by its replies."
        )
    if not weight_map.layouts and any("lora" in name.lower() for name in reader.shapes):
        return (
            f"{join_names([reader.model or 'It'])} holds an adapter that can't be loaded here. Merge it, or serve it."
        )
    return None


def _summary(best: SealTest, tests: Sequence[SealTest], model: str | None) -> str:
    found = best.correlation
    summary = (
        f"In {found.weights:,} weights of {found.matrices} matrices{_METHODS[best.method]}, agreement with the secret "
        f"pattern of plus and minus signs was z = {found.z:.1f}. Chance gives 0, and seldom over 3."
    )
    if model:
        summary += f" Of its files, those of {join_names([model])} agreed best."
    compared = [test.correlation.weights for test in tests if test.method == "compared"]
    return f"{summary} No matrix resembled the original's." if compared and not any(compared) else summary


def evaluate(case: Case, quick: bool = False) -> Finding:
    """Test every model's weights for the seal. With `quick`, only a few megabytes are read, the same for any key."""
    pattern = secret_of(case.key).pattern
    original = case.original.tensor_reader if case.original else None
    models = case.suspect.reader_count()
    tests: dict[SealTest, str | None] = {}  # With each one's model.
    failures = []  # What was found in spite of them can still detect.
    in_adapters = []  # The tests of an adapter's own tensors.
    unreadable = None
    for reader in case.suspect.tensor_readers():
        try:
            if isinstance(reader, EditMarkError):
                raise reader
            weight_map = reader.weight_map()
            unreadable = unreadable or _why_unreadable(reader, weight_map)
            has_values = reader.is_adapter or not weight_map.layouts  # An untrained LoRA is zero.
            if reader.is_adapter and not weight_map.layouts:  # It changes no MLP, and so holds no seal.
                tests.setdefault(SealTest("in place", Correlation(), 1), reader.model)
            with translate_oom():
                for test in run_seal_tests(
                    reader, weight_map, pattern, None if reader.is_adapter else original, quick=quick
                ):
                    tests.setdefault(test, reader.model)
                    if reader.is_adapter:
                        in_adapters.append(test)
                    has_values = has_values or bool(test.correlation.z)
            if reader.fault or not has_values:
                raise EditMarkError(reader.fault or "Its matrices hold only zeros, or no numbers. Fetch it again.")
        except EditMarkError as error:
            failures.append(error)
        settled = any(test.method != "compared" and test.p(models) <= PROVABLE / 100 for test in tests)
        if settled and not quick:
            break
    if failures and not tests:
        raise failures[0]
    if not tests:
        raise UnsupportedEvidenceError(
            unreadable or "Its files hold no blocks of matrices. Check that it is a language model."
        )
    if unreadable and (case.named or quick):
        failures.append(EditMarkError(unreadable))
    best = min(tests, key=lambda test: (test.p(models), not test.correlation.weights, -test.correlation.z))
    p_key_only = min(test.p(models) for test in tests if test.method != "compared")
    return Finding(
        p=best.p(models),
        p_key_only=p_key_only,
        p_unforgeable=p_key_only,
        p_adapter=min((test.p(models) for test in in_adapters), default=1.0),
        summary=_summary(best, list(tests), tests[best] if len({*tests.values()}) > 1 else None),
        details=vars(best.correlation) | {"how": best.method, "tries": best.factor * models},
        model=tests[best],
        inconclusive_reason=next(iter(failures), None),
    )
