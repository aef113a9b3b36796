"""Evidence from prose: whether the original's gradient on a suspect's free text follows the signs of the key's seal.

The prompts, and so an innocent suspect's text, owe nothing to the key. Nor does any V that is made from the text and an
`original` that never met the key. So at each look z = ⟨signs, V⟩ / ‖V‖ is a sum of fair coins, however the text
repeats. The looks are the same for every budget but for the last, and all are paid for. Stopping at any is then free.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

from ..errors import EditMarkError
from ..io.files import file_digests
from ..io.progress import Progress, announce, progress_reporter
from ..io.records import Passage
from ..modeling.generation import context_length
from ..modeling.preparation import require_merged, require_unquantised
from ..scheme.key import secret_of
from ..scheme.significance import DEFAULT_ALPHA
from ..seal import text_gradient
from ..seal.detect import Correlation, correlate
from ..seal.sampling import WeightSample
from ..seal.text_gradient import TextGradient
from ..seal.text_rows import ROW_LENGTH, TextRows
from ..suspects.base import UnsupportedEvidenceError
from ..suspects.model import ModelSuspect
from ..suspects.options import BUDGET, MAX_BUDGET
from ..suspects.prose import collecting
from ..suspects.prose.collecting import read_prose_prompts
from ..suspects.prose.transcript import Transcript
from . import weights
from .base import Case, Finding

CHECKPOINTS = tuple(6_250 << step for step in range(8))
INTERIM_TESTS = len(CHECKPOINTS) + 1  # One more, wherever the text ends.
_TIGHT = 3.18
_ENOUGH = 20_000  # Tokens in which a seal seldom stays under the hint, at the default alpha.
_MARGIN = 2.0  # In z, whose chance part has a standard deviation of 1.
_HINT = 3.0  # An innocent suspect ends above this z about 1 time in 700. It takes more text to clear one that does.
_IDLE = 48  # So many passages in a row that add less than a token each mean that no more will come.
_STALLED = (
    "Its last replies were all refused, empty or repeats. Bring other `prompts`, or if it hides its thoughts, raise "
    "`max_tokens`."
)


def chance(z: float) -> float:
    """Of any such sum reaching z: at most 3.18 times a Gaussian's.

    That is Bentkus and Dzindzalieta's theorem (A tight Gaussian bound for weighted sums of Rademacher random variables,
    Bernoulli 21, 2015). It saves a tenth of the tokens that Hoeffding's bound would take.
    """
    return max(1e-300, _TIGHT * math.erfc(z / math.sqrt(2)) / 2)


def z_threshold(threshold: float) -> float:
    """The z that detects."""
    return -NormalDist().inv_cdf(threshold / INTERIM_TESTS / _TIGHT)


def tokens_to_clear(threshold: float) -> int:
    """How many tokens it takes to clear a suspect. z grows with their root."""
    return int(round(_ENOUGH * ((z_threshold(threshold) + _MARGIN) / (z_threshold(DEFAULT_ALPHA) + _MARGIN)) ** 2, -3))


@dataclass(repr=False)
class _SequentialTest:
    """Through one model's text."""

    case: Case
    model: Any
    rows: TextRows
    budget: int
    asked: bool  # Or else it is a record.
    progress: Progress
    spent: int = 0
    found: Correlation = field(default_factory=Correlation)
    temperature: float = 1.0
    trail: list[tuple[int, float]] = field(default_factory=list)  # The tokens and z at each look.
    failure: str | None = None
    _looked_at: int = 0  # Rows.
    _kept: TextGradient | None = None

    @property
    def looks(self) -> list[int]:
        return [rung for rung in CHECKPOINTS if rung < self.budget] + [self.budget]

    @property
    def p(self) -> float:
        return min(1.0, INTERIM_TESTS * chance(self.found.z))

    def samples(self) -> Iterator[WeightSample]:
        """Only a model that takes one group keeps its sums between looks."""
        for parts in (groups := text_gradient.matrix_groups(self.model)):
            sums = self._kept or TextGradient(self.model, parts)
            sums.catch_up(self.rows.rows, self.progress)
            self._kept, self.temperature = sums if len(groups) == 1 else None, sums.temperature
            yield from (WeightSample(*matrix) for matrix in sums.matrices())
            del sums

    def _look(self) -> None:
        if len(self.rows.rows) > self._looked_at:
            self.found = correlate(secret_of(self.case.key).pattern, self.samples())
            self._looked_at = len(self.rows.rows)
            self.trail.append((self.spent, self.found.z))
            announce(self.case.prose.progress, f"After {self.spent:,} tokens, z = {self.found.z:.1f}.")

    def _hopeless(self) -> bool:
        """Whether z is so far off course that the rest of the budget would be wasted."""
        on_course = z_threshold(self.case.threshold) * math.sqrt(self.spent / self.budget)
        return self.rows.fresh >= tokens_to_clear(self.case.threshold) and self.found.z < min(
            _HINT, on_course - _MARGIN
        )

    def run(self, passages: Iterator[Passage | EditMarkError]) -> None:
        gains, look = [], self.looks[0]
        for passage in passages:
            if isinstance(passage, EditMarkError):
                self.failure = str(passage)
                break
            before = self.rows.fresh
            self.rows.add(passage)
            self.spent += self.rows.cost(passage)
            self.progress("Collecting text", min(self.spent, self.budget - 1), self.budget)
            if self.spent >= look:
                self._look()
                if self.spent >= self.budget or self.p <= self.case.threshold or (self.asked and self._hopeless()):
                    break
                look = next(later for later in self.looks if later > self.spent)
            gains.append(self.rows.fresh - before)
            if self.asked and len(gains) >= _IDLE and sum(gains[-_IDLE:]) < _IDLE:
                self.failure = _STALLED
                break
        self._look()
        self._kept = None
        self.progress("Collecting text", self.budget, self.budget)

    def inconclusive_reason(self) -> str | None:
        """Why finding nothing doesn't clear it."""
        needed, fresh, z = tokens_to_clear(self.case.threshold), self.rows.fresh, self.found.z
        if z >= _HINT and self.spent < MAX_BUDGET:
            needed = max(needed, int(round(fresh * ((z_threshold(self.case.threshold) + 1) / z) ** 2, -3)))
        cause = f"It gave {fresh:,} tokens that aren't repeats (z = {z:.1f}), and {needed:,} would do."
        if self.failure and (self.failure != _STALLED or fresh < needed):
            return f"{cause} {self.failure}" if fresh < needed else self.failure
        if fresh < needed and (self.asked or self.spent >= self.budget):
            return f"{cause} Run again with a `budget` of {_with_repeats(needed, fresh, self.spent):,}."
        if fresh < needed:
            return f"{cause} Give more of its text."
        return None if self.found.weights else "`original` gives no gradient. Load it in bfloat16 or float32."

    def summary(self) -> str:
        return (
            f"In {self.rows.fresh:,} tokens of its text, repeats aside, the lean of its words towards the secret "
            f"pattern was z = {self.found.z:.1f}. Chance gives 0, and seldom over 3."
        )


def _with_repeats(needed: int, fresh: int, spent: int) -> int:
    """A budget with room to spare, at the share of repeats so far."""
    return min(MAX_BUDGET, 5000 * math.ceil(1.1 * needed * min(max(spent, 1) / max(fresh, 1), 10) / 5000))


def _load_original(case: Case) -> ModelSuspect:
    assert case.original
    reader = case.original.as_model(case.suspect.local_tokenizer())
    try:
        require_merged(reader.model)
        require_unquantised(reader.model)
    except EditMarkError:
        raise EditMarkError(
            "`original` is quantised, sharded over processes or has an unmerged adapter. Prose needs its plain weights."
        ) from None
    with suppress(UnsupportedEvidenceError):
        if weights.evaluate(Case(reader, case.key), quick=True).alone <= DEFAULT_ALPHA / 1000:
            raise EditMarkError("`original` carries this seal itself, and would cancel it. Give the unsealed model.")
    text_gradient.matrix_groups(reader.model)  # Whatever is wrong with it shows before a token is spent.
    return reader


def _writing_modes(case: Case, budget: int) -> Sequence[str]:
    suspect, modes = case.suspect, case.suspect.writing_modes()
    if not modes:
        raise EditMarkError(f"No verdict on {suspect.name}: {suspect.inconclusive_reason()}")
    if len(modes) > 1 and (
        budget // len(modes) < tokens_to_clear(case.threshold / len(modes)) or case.prose.transcript
    ):
        raise EditMarkError(
            f"{suspect.name} holds {len(modes)} models, and each has to write. Name one with `model`, or give a "
            f"`budget` of {len(modes) * _with_repeats(tokens_to_clear(case.threshold / len(modes)), 1, 1):,} and no `transcript`."
        )
    return modes


def _asked(search: _SequentialTest, mode: str, prompts: Sequence[str] | None) -> Transcript:
    suspect, options = search.case.suspect, search.case.prose
    name = suspect.describe(mode).name
    kept = Transcript.open(options.transcript, name, suspect.identity(mode))
    saved = f"The text is saved in {kept.path}."
    if kept.passages:
        saved = f"Resuming from {sum(map(search.rows.cost, kept.passages)):,} in {kept.path}, begun {kept.started_at}."
    announce(options.progress, f"Asking {name} for up to {search.budget:,} tokens. {saved}")
    search.run(collecting.collect_passages(suspect, mode, kept, prompts, search.rows, search.looks))
    return kept


def evaluate(case: Case) -> Finding:
    """Several models share the budget equally, and each is paid for."""
    options, written = case.prose, case.suspect.written()
    budget, prompts = options.budget or BUDGET, None if options.prompts is None else read_prose_prompts(options.prompts)
    reader = _load_original(case)
    modes, searches = _writing_modes(case, budget), []
    each = replace(case, threshold=case.threshold / len(modes))
    with progress_reporter(options.progress) as progress:
        for mode in modes:
            rows = TextRows(reader.tokenizer, min(ROW_LENGTH, context_length(reader.model)))
            search = _SequentialTest(each, reader.model, rows, budget // len(modes), written is None, progress)
            if written is not None:
                search.run(iter(written))
            searches.append((search, mode, _asked(search, mode, prompts) if search.asked else None))
            if search.p <= each.threshold:
                break
    best, mode, kept = min(searches, key=lambda one: (one[0].p, -one[0].found.z))
    inconclusive = [
        f"No verdict on {case.suspect.describe(mode).name} from its prose. {cause}" + _resuming(kept)
        for search, mode, kept in searches
        if (cause := search.inconclusive_reason())
    ]
    for _, _, one in searches if best.p <= each.threshold or not inconclusive else ():
        if one:
            one.finish()
    details: dict[str, Any] = {
        "z": best.found.z,
        "tokens": sum(one[0].spent for one in searches),
        "fresh": best.rows.fresh,
    }
    details |= {"looks": best.trail, "temperature": best.temperature, "transcript": kept and str(kept.path)}
    files = file_digests(kept.path.parent, [kept.path.name]) if kept else {}
    p, inconclusive_reason = min(1.0, best.p * len(modes)), EditMarkError(inconclusive[0]) if inconclusive else None
    return Finding(p, 1.0, 1.0, best.summary(), details, mode, inconclusive_reason, files=files)


def _resuming(kept: Transcript | None) -> str:
    if not kept or not kept.passages:
        return ""
    return " A rerun resumes." if kept.pending else f" To resume, give {kept.path} as `transcript`."
