"""Evidence from weights: the seal's tests, run on each model that a suspect holds. No model is run."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ..checkpoints.formats.reader import TensorReader
from ..checkpoints.hub.calls import HubError
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io.display import join_names
from ..modeling.weight_map import MAX_GUESSES, WeightMap
from ..scheme.key import WatermarkKey, secret_of
from ..scheme.significance import PROVABLE
from ..seal.detect import Correlation, SealTest, run_seal_tests
from ..seal.pattern_set import PatternSet
from ..suspects.base import Suspect, UnsupportedEvidenceError
from .base import Case, Finding

_METHODS = {
    "in place": "",
    "moved": ", allowing for blocks that were dropped or repeated",
    "compared": ", less the original's",
}


class _Origin(NamedTuple):
    """Whose weights a test was made on."""

    model: str | None
    is_adapter: bool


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


def _finding(tests: Mapping[SealTest, _Origin], models: int, inconclusive_reason: EditMarkError | None) -> Finding:
    """Join the tests of one key's pattern."""
    best = min(tests, key=lambda test: (test.p(models), not test.correlation.weights, -test.correlation.z))
    p_key_only = min(test.p(models) for test in tests if test.method != "compared")
    has_several = len({origin.model for origin in tests.values()}) > 1
    return Finding(
        p=best.p(models),
        p_key_only=p_key_only,
        p_unforgeable=p_key_only,
        p_adapter=min((test.p(models) for test, origin in tests.items() if origin.is_adapter), default=1.0),
        summary=_summary(best, list(tests), tests[best].model if has_several else None),
        details=vars(best.correlation) | {"how": best.method, "tries": best.factor * models},
        model=tests[best].model,
        inconclusive_reason=inconclusive_reason,
    )


def find_seals(
    suspect: Suspect,
    patterns: PatternSet,
    original: Callable[[], TensorReader] | None,
    *,
    named: bool = True,
    quick: bool = False,
) -> list[Finding]:
    """Read every model's weights once, and return a finding for each pattern.

    With `quick`, only a few megabytes are read, the same for any key. If the weights weren't `named` as evidence, some
    that are packed in an unknown way don't keep other kinds from clearing the suspect.
    """
    models = suspect.reader_count()
    tests: dict[SealTest, _Origin] = {}
    failures = []  # What was found in spite of them can still detect.
    unreadable = None
    for reader in suspect.tensor_readers():
        try:
            if isinstance(reader, EditMarkError):
                raise reader
            origin = _Origin(reader.model, reader.is_adapter)
            weight_map = reader.weight_map()
            unreadable = unreadable or _why_unreadable(reader, weight_map)
            has_values = reader.is_adapter or not weight_map.layouts  # An untrained LoRA is zero.
            if reader.is_adapter and not weight_map.layouts:  # It changes no MLP, and so holds no seal.
                for index in range(len(patterns)):
                    tests.setdefault(SealTest("in place", Correlation(), 1, index), origin)
            with translate_oom():
                for test in run_seal_tests(
                    reader, weight_map, patterns, None if reader.is_adapter else original, quick=quick
                ):
                    tests.setdefault(test, origin)
                    has_values = has_values or bool(test.correlation.z)
            if reader.fault or not has_values:
                raise EditMarkError(reader.fault or "Its matrices hold only zeros, or no numbers. Fetch it again.")
        except EditMarkError as error:
            failures.append(error)
        proofs = (test for test in tests if test.method != "compared")
        if not quick and any(test.p(models * len(patterns)) <= PROVABLE / 100 for test in proofs):
            break
    failures.sort(key=lambda error: not isinstance(error, HubError))  # Another try may get past those.
    if failures and not tests:
        raise failures[0]
    if not tests:
        raise UnsupportedEvidenceError(
            unreadable or "Its files hold no blocks of matrices. Check that it is a language model."
        )
    if unreadable and named:
        failures.append(EditMarkError(unreadable))
    by_pattern = ({test: tests[test] for test in tests if test.pattern == index} for index in range(len(patterns)))
    return [_finding(own, models, next(iter(failures), None)) for own in by_pattern]


def evaluate(case: Case, keys: Sequence[WatermarkKey]) -> list[Finding]:
    """Test the suspect's weights for each key's seal."""
    original = case.original.tensor_reader if case.original else None
    patterns = PatternSet([secret_of(key).pattern for key in keys])
    return find_seals(case.suspect, patterns, original, named=case.named)
