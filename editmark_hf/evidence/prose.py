"""Evidence from prose: whether a suspect's free text, as the original reads it, follows the signs of the key's seal.

The prompts, and so an innocent suspect's text, don't depend on the key. Nor does any V that is made from the text and
an `original` that never met the key. So z = ⟨signs, V⟩ / ‖V‖ is a sum of fair coins, however the text repeats. It is
tested at checkpoints that are the same for every budget but for the last. A Bonferroni correction covers them all, so
stopping at any of them is valid. A budget that we recommend is a checkpoint, chosen without z, so a rerun that resumes
adds no test.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..errors import EditMarkError
from ..io.files import file_digests
from ..io.progress import Progress, announce, progress_reporter
from ..io.records import Passage, read_prompts
from ..modeling.generation import context_length
from ..modeling.preparation import require_merged, require_unquantised
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.opened_parts import counted_patterns
from ..scheme.significance import DEFAULT_ALPHA, z_for_tail
from ..seal import text_gradient, text_tests
from ..seal.detect import seal_versions
from ..seal.pattern_set import KeyPatterns
from ..seal.text_rows import ROW_LENGTH, TextRows
from ..seal.text_tests import NO_TESTS, TextScorer, TextTests
from ..suspects.model import ModelSuspect
from ..suspects.options import BUDGET, MAX_BUDGET
from ..suspects.prose import collecting
from ..suspects.prose.transcript import Transcript
from .base import MATRICES, TOKEN_BIAS, Case, Finding

CHECKPOINTS = tuple(6_250 << step for step in range(8))
INTERIM_TESTS = len(CHECKPOINTS) + 1  # One more, wherever the text ends.
_TOKENS_TO_CLEAR = 20_000  # In this many, a seal's z seldom stays under `_SUSPICIOUS_Z`, at the default alpha.
_Z_MARGIN = 2.0  # In z, whose chance part has a standard deviation of 1.
# An innocent suspect's highest z ends above this about 1 time in 200. It takes more text to clear one that does.
_SUSPICIOUS_Z = 3.0
_IDLE_PASSAGES = 48  # So many passages in a row that add less than a token each mean that no more will come.
_TESTS_BY_PLACE = {
    MATRICES: (text_tests.MATRICES, text_tests.FIRST_VERSION),
    TOKEN_BIAS: (text_tests.BIAS, text_tests.PROBABILITIES),
}
_STALLED = (
    "Its last replies were all refused, empty or repeats. Bring other `prompts`, or if it hides its thoughts, raise "
    "`max_tokens`."
)


def z_threshold(threshold: float) -> float:
    """Return the z at which any test detects, at an interim look."""
    return z_for_tail(threshold / INTERIM_TESTS / max(text_tests.FACTORS.values()))


def tokens_to_clear(threshold: float) -> int:
    """Return how many tokens it takes to clear a suspect. z grows with their root."""
    ratio = (z_threshold(threshold) + _Z_MARGIN) / (z_threshold(DEFAULT_ALPHA) + _Z_MARGIN)
    return int(round(_TOKENS_TO_CLEAR * ratio**2, -3))


@dataclass(repr=False)
class _SequentialTest:
    """Reads one model's text, and tests it at each checkpoint until it detects, is futile, or the budget is spent."""

    case: Case
    scorer: TextScorer
    budget: int
    asked: bool  # False for text that was recorded earlier.
    progress: Progress
    spent: int = 0
    # The tokens at each interim test, and its result for each pattern.
    history: list[tuple[int, list[TextTests]]] = field(default_factory=list)
    failure: str | None = None
    _tested_rows: int = 0

    @property
    def checkpoints(self) -> list[int]:
        return [tokens for tokens in CHECKPOINTS if tokens < self.budget] + [self.budget]

    @property
    def rows(self) -> TextRows:
        return self.scorer.rows

    def found_for(self, pattern: int) -> TextTests:
        return self.history[-1][1][pattern] if self.history else NO_TESTS

    @property
    def found(self) -> TextTests:
        """The latest result of the pattern that fits best. It decides when to stop."""
        return min(self.history[-1][1], key=lambda found: (found.p, -found.z)) if self.history else NO_TESTS

    @property
    def highest_z(self) -> float:
        """Of the latest look, by any test of any pattern. It decides whether the suspect can be cleared."""
        return max(found.highest_z for found in self.history[-1][1]) if self.history else 0.0

    @property
    def p(self) -> float:
        return min(1.0, INTERIM_TESTS * self.found.p)

    def _interim_test(self) -> None:
        if len(self.rows.rows) > self._tested_rows:
            self.history.append((self.spent, self.scorer.look(self.progress)))
            self._tested_rows = len(self.rows.rows)
            announce(self.case.prose.progress, f"After {self.spent:,} tokens, z = {self.found.z:.1f}.")

    def _is_futile(self) -> bool:
        """Say whether z is so far off course that the rest of the budget would be wasted."""
        on_course = z_threshold(self.case.threshold) * math.sqrt(self.spent / self.budget)
        has_enough = self.rows.fresh >= tokens_to_clear(self.case.threshold)
        return has_enough and self.highest_z < min(_SUSPICIOUS_Z, on_course - _Z_MARGIN)

    def run(self, passages: Iterator[Passage | EditMarkError]) -> None:
        """Read passages until a test settles the case, the budget is spent, or the suspect fails or stalls."""
        gains = []
        checkpoint = self.checkpoints[0]
        for passage in passages:
            if isinstance(passage, EditMarkError):
                self.failure = str(passage)
                break
            before = self.rows.fresh
            self.scorer.add(passage)
            self.spent += self.rows.cost(passage)
            self.progress("Collecting text", min(self.spent, self.budget - 1), self.budget)
            if self.spent >= checkpoint:
                self._interim_test()
                if self.spent >= self.budget or self.p <= self.case.threshold or (self.asked and self._is_futile()):
                    break
                checkpoint = next(later for later in self.checkpoints if later > self.spent)
            gains.append(self.rows.fresh - before)
            if self.asked and len(gains) >= _IDLE_PASSAGES and sum(gains[-_IDLE_PASSAGES:]) < _IDLE_PASSAGES:
                self.failure = _STALLED
                break
        self._interim_test()
        self.scorer.free_gradients()
        self.progress("Collecting text", self.budget, self.budget)

    def inconclusive_reason(self, models: int) -> str | None:
        """Say why finding nothing doesn't clear the suspect, or return None if it does. `models` share the budget."""
        needed = tokens_to_clear(self.case.threshold)
        fresh = self.rows.fresh
        budget = models * _budget_for(needed, fresh, self.spent)
        is_suspicious = self.highest_z >= _SUSPICIOUS_Z and models * self.spent < budget <= MAX_BUDGET
        is_short = fresh < needed or is_suspicious
        lack = f"{needed:,} would do" if fresh < needed else "it takes more to clear so high a z"
        cause = f"It gave {fresh:,} tokens that aren't repeats (z = {self.highest_z:.1f}), and {lack}."
        if self.failure and (self.failure != _STALLED or is_short):
            return f"{cause} {self.failure}" if is_short else self.failure
        if is_short:
            remedy = "Run again with" if self.asked or self.spent >= self.budget else "Give more of its text, to fill"
            return f"{cause} {remedy} a `budget` of {min(budget, MAX_BUDGET):,}."
        has_gradient = self.found.found[text_tests.MATRICES].weights
        return None if has_gradient else "`original` gives no gradient. Load it in bfloat16 or float32."

    def summary(self, pattern: int) -> str:
        return (
            f"In {self.rows.fresh:,} tokens of its text, repeats aside, the tilt of its words towards the secret "
            f"pattern was z = {self.found_for(pattern).z:.1f}. Chance gives 0, and seldom over 3."
        )


def _budget_for(needed: int, fresh: int, spent: int) -> int:
    """Return the next checkpoint that should give `needed` unrepeated tokens, at the share of repeats so far.

    A budget that depended on z, or lay between checkpoints, would add a test that isn't corrected for.
    """
    wanted = 1.1 * needed * min(max(spent, 1) / max(fresh, 1), 10)
    return next((tokens for tokens in CHECKPOINTS if tokens > spent and tokens >= wanted), CHECKPOINTS[-1])


def _load_original(case: Case, keys: Sequence[WatermarkKey]) -> ModelSuspect:
    """Load `original`, and check that gradients can be taken through it and that it carries none of the seals."""
    assert case.original
    original = case.original.as_model(case.suspect.local_tokenizer())
    try:
        require_merged(original.model)
        require_unquantised(original.model)
    except EditMarkError:
        raise EditMarkError(
            "`original` is quantised, sharded over processes or has an unmerged adapter. Prose needs its plain weights."
        ) from None
    for key in keys:
        if seal_versions(original.model, patterns_of(key), DEFAULT_ALPHA / 1000, quick=True):
            seal = "this seal" if len(keys) == 1 else f"the seal of key {key.fingerprint}"
            raise EditMarkError(f"`original` carries {seal} itself, and would cancel it. Give the unsealed model.")
    text_gradient.matrix_groups(original.model)  # Whatever is wrong with it shows before a token is spent.
    return original


def _writing_modes(case: Case, budget: int) -> Sequence[str]:
    """Return a mode for each model that has to write, and check that the budget is enough for all."""
    suspect = case.suspect
    modes = case.suspect.writing_modes()
    if not modes:
        raise EditMarkError(f"No verdict on {suspect.name}: {suspect.inconclusive_reason()}")
    needed = tokens_to_clear(case.threshold / len(modes))
    option = "weights_file" if suspect.local else "model"
    if len(modes) > 1 and (budget // len(modes) < needed or case.prose.transcript):
        raise EditMarkError(
            f"{suspect.name} holds {len(modes)} models, and each has to write. Name one with `{option}`, or give a "
            "`budget` of "
            f"{len(modes) * _budget_for(needed, 1, 1):,} and no `transcript`."
        )
    return modes


def _run_with_transcript(test: _SequentialTest, mode: str, prompts: Sequence[str] | None) -> Transcript:
    """Run a test on text that the suspect writes now, after any that a transcript has from an earlier run."""
    suspect = test.case.suspect
    options = test.case.prose
    name = suspect.describe(mode).name
    transcript = Transcript.open(options.transcript, name, suspect.identity(mode))
    saved = f"The text is saved in {transcript.path}."
    if transcript.passages:
        tokens = sum(map(test.rows.cost, transcript.passages))
        saved = f"Resuming from {tokens:,} in {transcript.path}, begun {transcript.started_at}."
    announce(options.progress, f"Asking {name} for up to {test.budget:,} tokens. {saved}")
    # Text that ended just short of a checkpoint would be tested there, and by a rerun at the checkpoint again.
    whole = test.budget in CHECKPOINTS
    test.run(collecting.collect_passages(suspect, mode, transcript, prompts, test.rows, test.checkpoints, whole))
    return transcript


def evaluate(case: Case, keys: Sequence[WatermarkKey]) -> list[Finding]:
    """Test the text of each model that the suspect holds, for each key's seal.

    The models share the budget, and a Bonferroni correction. The keys share the text.
    """
    options = case.prose
    recorded = case.suspect.recorded_text()
    budget = options.budget or BUDGET
    prompts = None
    if options.prompts is not None:
        prompts = list(dict.fromkeys(text for text, _ in read_prompts(options.prompts)))
    original = _load_original(case, keys)
    patterns = KeyPatterns([*map(counted_patterns, keys)])
    modes = _writing_modes(case, budget)
    each = replace(case, threshold=case.threshold / len(modes))
    tests: dict[str, _SequentialTest] = {}
    transcripts: dict[str, Transcript] = {}
    with progress_reporter(options.progress) as progress:
        for mode in modes:
            rows = TextRows(original.tokenizer, min(ROW_LENGTH, context_length(original.model)))
            share = budget // len(modes)
            tests[mode] = _SequentialTest(
                each, TextScorer(original.model, rows, patterns), share, recorded is None, progress
            )
            if recorded is None:
                transcripts[mode] = _run_with_transcript(tests[mode], mode, prompts)
            else:
                tests[mode].run(iter(recorded))
            if tests[mode].p <= each.threshold:
                break

    reasons = [
        f"No verdict on {case.suspect.describe(mode).name} from its prose. {cause}{_resume_hint(transcripts.get(mode))}"
        for mode, test in tests.items()
        if (cause := test.inconclusive_reason(len(modes)))
    ]
    if any(test.p <= each.threshold for test in tests.values()) or not reasons:
        for finished in transcripts.values():
            finished.finish()
    reason = EditMarkError(reasons[0]) if reasons else None
    findings = (_finding(tests, transcripts, pattern, len(modes)) for pattern in range(len(keys)))
    return [replace(finding, inconclusive_reason=reason) for finding in findings]


def _p_by_place(found: TextTests, factor: int) -> dict[str, float]:
    return {place: min(map(found.p_of, names)) * factor for place, names in _TESTS_BY_PLACE.items()}


def judge_passages(
    original: Any, tokenizer: Any, passages: Sequence[Passage], key: WatermarkKey, progress: Progress
) -> Finding:
    """Test some passages for a key's seal in one look, as the audit does."""
    rows = TextRows(tokenizer, min(ROW_LENGTH, context_length(original)))
    scorer = TextScorer(original, rows, KeyPatterns([counted_patterns(key)]))
    for passage in passages:
        scorer.add(passage)
    (found,) = scorer.look(progress)
    return Finding(p=found.p, details={"z": found.z}, p_by_place=_p_by_place(found, 1))


def _finding(
    tests: Mapping[str, _SequentialTest], transcripts: Mapping[str, Transcript], pattern: int, models: int
) -> Finding:
    """Return the finding of the model whose text fits one pattern best."""
    mode, best = max(tests.items(), key=lambda item: (-item[1].found_for(pattern).p, item[1].found_for(pattern).z))
    found = best.found_for(pattern)
    path = transcripts[mode].path if transcripts else None
    return Finding(
        p=min(1.0, found.p * INTERIM_TESTS * models),
        summary=best.summary(pattern),
        details={
            "z": found.z,
            "tokens": sum(test.spent for test in tests.values()),
            "fresh": best.rows.fresh,
            "looks": [(tokens, results[pattern].z) for tokens, results in best.history],
            "temperature": best.scorer.temperature,
            "test": found.best,
            "z_by_test": {name: one.z for name, one in found.found.items() if one.weights},
            "transcript": path and str(path),
        },
        p_by_place=_p_by_place(found, INTERIM_TESTS * models),
        mode=mode,
        files=file_digests(path.parent, [path.name]) if path else {},
    )


def _resume_hint(transcript: Transcript | None) -> str:
    if not transcript or not transcript.passages:
        return ""
    return " A rerun resumes." if transcript.pending else f" To resume, give {transcript.path} as `transcript`."
