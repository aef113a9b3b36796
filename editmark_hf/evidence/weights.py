"""Evidence from weights: the seal's tests, run on each model that a suspect holds. No model is run."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from ..checkpoints.formats.reader import TensorReader
from ..checkpoints.hub.calls import HubError
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io.display import join_names, pluralise
from ..modeling.role_map import RoleMap
from ..modeling.roles import ROLE_NAMES
from ..modeling.weight_map import MAX_GUESSES, WeightMap
from ..scheme.exhibit import describe_part, stored_part
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.opened_parts import counted_patterns
from ..scheme.patterns import FIRST_SEAL, PARTS, OwnerPatterns, Role
from ..scheme.significance import DEFAULT_ALPHA, PROVABLE, z_tail
from ..seal.correlation import Correlation
from ..seal.detect import SealTest, run_seal_tests
from ..seal.pattern_set import KeyPatterns
from ..suspects.base import Suspect, UnsupportedEvidenceError
from .base import Case, Finding
from .verdict import Verdict, make_verdict

_TINY_P = 1e-290
_METHODS = {
    "in place": "",
    "moved": ", allowing for blocks that were dropped or repeated",
    "compared": ", less the original's",
}


class _Origin(NamedTuple):
    """Whose weights a test was made on."""

    model: str | None
    is_adapter: bool


def why_unreadable(reader: TensorReader, weight_map: WeightMap, role_map: RoleMap) -> str | None:
    """Say why some of a model's matrices weren't tested. Files that hold only a head, say, have none to test."""
    if packed := weight_map.packed + role_map.packed:
        return (
            f"Its weights are packed in a format or variant that isn't known ({join_names(packed, 1)}). "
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


def _why_no_values(tests: Iterable[SealTest]) -> str:
    if any(test.correlation.weights for test in tests):
        return "Its matrices hold only zeros, or no numbers. Fetch it again."
    return "None of its weights lie in this part of the seal. Try another part, or the key."


def _rank(models: int, test: SealTest) -> tuple[float, bool, float]:
    """Order tests from the best. P-values tie at 1 and near the smallest that we report, and z then decides."""
    return max(test.p(models), _TINY_P), not (test.counts and test.correlation.weights), -test.correlation.z


def _best_by_role(tests: Iterable[SealTest], models: int) -> dict[str, SealTest]:
    """Return the best test of each role alone, by the role's name."""
    best: dict[Role, SealTest] = {}
    for test in sorted(tests, key=partial(_rank, models)):
        if len(test.roles) == 1 and test.correlation.weights:
            best.setdefault(test.roles[0], test)
    return {name: best[role] for role, name in ROLE_NAMES.items() if role in best}


def _summary(best: SealTest, tests: Sequence[SealTest], model: str | None) -> str:
    found = best.correlation
    summary = (
        f"In {found.weights:,} weights of {pluralise(found.matrices, 'matrix', 'matrices')}{_METHODS[best.method]}, "
        f"agreement with the secret pattern was z = {found.z:.1f}. Chance gives 0, and seldom over 3."
    )
    if model:
        summary += f" Of its files, those of {join_names([model])} agreed best."
    compared = [test.correlation.weights for test in tests if test.method == "compared"]
    return f"{summary} No matrix resembled the original's." if compared and not any(compared) else summary


def _z_by_part(best: SealTest, tests: Sequence[SealTest], models: int) -> dict[int, float]:
    """Return the z of each part, open or not: in the best test if that detects, and else in the one that read most."""
    if best.version == 1 or best.p(models) > DEFAULT_ALPHA:
        best = max(tests, key=lambda test: sum(power for _, power in test.correlation.by_part))
    opened_first = [test.correlation.z for test in tests if not test.counts]
    return best.correlation.z_by_part | ({FIRST_SEAL: max(opened_first)} if opened_first else {})


def _opened_parts(owner: OwnerPatterns, z_by_part: Mapping[int, float]) -> tuple[str, EditMarkError | None]:
    """Say which of a key's parts weren't counted. If one shows, and none of its version is left, there's no verdict."""
    if not (owner.left_out and owner.bias_seed):  # An exhibit has only its one seed.
        return "", None
    said = f" Not counted, since it was opened in a dispute: {', '.join(map(describe_part, sorted(owner.left_out)))}."
    shown = [part for part in sorted(owner.left_out) if z_tail(z_by_part.get(part, 0)) <= DEFAULT_ALPHA / 1000]
    if not shown:
        return said, None
    said += " The weights do show what was opened, but whoever has seen that can add it to any model."
    if FIRST_SEAL not in shown and not owner.left_out >= {*range(PARTS)}:
        return said, None
    return said, EditMarkError(
        "No verdict: the weights show a seal that has been opened in full, which anyone could have added to them. "
        "If they are older than that, as a commit or a digest may show, verify them with the exhibit."
    )


def _finding(
    tests: Mapping[SealTest, _Origin], owner: OwnerPatterns, models: int, inconclusive_reason: EditMarkError | None
) -> Finding:
    """Join the tests of one key's pattern."""
    best = min(tests, key=partial(_rank, models))
    p_key_only = min(test.p(models) for test in tests if test.method != "compared")
    has_several = len({origin.model for origin in tests.values()}) > 1
    same_model = [test for test in tests if tests[test] == tests[best]]
    by_role = _best_by_role((test for test in same_model if test.counts), models)
    z_by_part = _z_by_part(best, same_model, models)
    about_opened, only_opened = _opened_parts(owner, z_by_part)
    found = best.correlation
    return Finding(
        p=min(test.p(models) for test in tests),
        p_key_only=p_key_only,
        p_unforgeable=p_key_only,
        p_adapter=min((test.p(models) for test, origin in tests.items() if origin.is_adapter), default=1.0),
        summary=_summary(best, list(tests), tests[best].model if has_several else None) + about_opened,
        details={
            "z": found.z,
            "weights": found.weights,
            "matrices": found.matrices,
            "how": best.method,
            "tries": best.factor * models,
            "version": best.version,
            "z_by_role": {name: test.correlation.z for name, test in by_role.items()},
            "z_by_part": {str(stored_part(part)): z for part, z in z_by_part.items()},
        },
        p_by_place={name: test.p(models) for name, test in by_role.items()},
        model=tests[best].model,
        inconclusive_reason=inconclusive_reason or only_opened,
    )


def find_seals(
    suspect: Suspect,
    patterns: KeyPatterns,
    original: Callable[[], TensorReader] | None,
    *,
    named: bool = True,
    quick: bool = False,
    stop_at_proof: bool = True,
) -> list[Finding]:
    """Read every model's weights once, and return a finding for each pattern.

    With `quick`, only a few megabytes are read, the same for any key. If the weights weren't `named` as evidence, some
    that are packed in an unknown way don't keep other kinds from clearing the suspect. With `stop_at_proof`, no
    further model is read once one proves a seal.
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
            role_map = reader.role_map()
            unreadable = unreadable or why_unreadable(reader, weight_map, role_map)
            has_values = reader.is_adapter or not weight_map.layouts  # An untrained LoRA is zero.
            if reader.is_adapter and not weight_map.layouts:  # It may change no matrix that a seal lies in.
                for index in range(len(patterns)):
                    tests.setdefault(SealTest("in place", Correlation(), 1, index), origin)
            with translate_oom():
                compared = None if reader.is_adapter else original
                for test in run_seal_tests(reader, weight_map, role_map, patterns, compared, quick=quick):
                    tests.setdefault(test, origin)
                    has_values = has_values or bool(test.correlation.z or test.correlation.z_by_part)
            if reader.fault or not has_values:
                raise EditMarkError(reader.fault or _why_no_values(tests))
        except EditMarkError as error:
            failures.append(error)
        proofs = (test for test in tests if test.method != "compared")
        if stop_at_proof and any(test.p(models * len(patterns)) <= PROVABLE / 100 for test in proofs):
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
    reason = next(iter(failures), None)
    return [_finding(own, owner, models, reason) for own, owner in zip(by_pattern, patterns.owners, strict=True)]


def evaluate(case: Case, keys: Sequence[WatermarkKey]) -> list[Finding]:
    """Test the suspect's weights for each key's seal, or each exhibit's part of one."""
    original = case.original.tensor_reader if case.original and not case.settled else None
    patterns = KeyPatterns([*map(counted_patterns, keys)], by_part=len(keys) == 1)
    return find_seals(case.suspect, patterns, original, named=case.named, quick=case.settled)


def verify_own_seal(suspect: Suspect, key: WatermarkKey) -> Verdict:
    """Judge the weights of the owner's own model, by a quick read."""
    (finding,) = find_seals(
        suspect, KeyPatterns([patterns_of(key)]), None, named=False, quick=True, stop_at_proof=False
    )
    return make_verdict(Case(suspect, key, named=True), {"weights": finding}, {"weights": 1}, DEFAULT_ALPHA)
