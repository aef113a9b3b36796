"""The tests of a seal in text, and the Bonferroni factor of each. They are made at every look at the text.

The first version gets half of alpha. The second's four tests share the other half: its matrices, its token bias by the
samples, the two together, and the bias by the suspect's probabilities. Probabilities never replace the samples' tests,
since a server could make them up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..io.progress import Progress
from ..io.records import Passage
from ..modeling.projections import has_mlp
from ..scheme.patterns import FIRST_SEAL, Role
from . import text_gradient
from .correlation import Correlation, correlate_each, pooled
from .pattern_set import KeyPatterns
from .sampling import WeightSample
from .text_bias import TokenCounts
from .text_gradient import TextGradient
from .text_rows import TextRows

FIRST_VERSION = "first version"
MATRICES = "matrices"
BIAS = "token bias"
BOTH = "matrices and token bias"
PROBABILITIES = "token bias, by probabilities"
FACTORS = {FIRST_VERSION: 2, MATRICES: 16, BIAS: 8, BOTH: 4, PROBABILITIES: 16}
_MATRICES_WEIGHT = 0.5  # The z that a fine-tune's matrices give, relative to its bias.


@dataclass(frozen=True)
class TextTests:
    """The results of one look at the text, under one key."""

    found: dict[str, Correlation]

    def p_of(self, test: str) -> float:
        return min(1.0, self.found[test].p * FACTORS[test])

    @property
    def best(self) -> str:
        return min(self.found, key=lambda test: (self.p_of(test), -self.found[test].z))

    @property
    def z(self) -> float:
        return self.found[self.best].z

    @property
    def highest_z(self) -> float:
        """It can be another test's than the best, since the tests' factors differ."""
        return max(one.z for one in self.found.values())

    @property
    def p(self) -> float:
        return self.p_of(self.best)


NO_TESTS = TextTests(dict.fromkeys(FACTORS, Correlation()))


def _together(matrices: Correlation, bias: Correlation) -> Correlation:
    """Pool the two, whose signs are independent, at weights that are fixed beforehand."""
    weighted = ((matrices, _MATRICES_WEIGHT), (bias, 1.0))
    return pooled([replace(found, power=weight**2) for found, weight in weighted if found.power])


class TextScorer:
    """Scores one suspect's passages with the original, as they come."""

    def __init__(self, model: Any, rows: TextRows, patterns: KeyPatterns) -> None:
        self.rows = rows
        self.temperature = 1.0
        self._model = model
        self._patterns = patterns
        self.counts = TokenCounts(rows.tokenizer)
        self._gradient: TextGradient | None = None  # Kept between looks if the model has one group of matrices.

    def add(self, passage: Passage) -> None:
        self.rows.add(passage)
        self.counts.add_corrections(passage.corrections)

    def free_gradients(self) -> None:
        self._gradient = None

    def _samples(self, progress: Progress) -> Iterator[WeightSample]:
        """Yield the gradients on all text so far. The first group's passes also count the tokens."""
        groups = text_gradient.matrix_groups(self._model)
        total_weights = sum(math.prod(part.shape) for parts in groups for part in parts)
        if self._gradient is None:
            self.counts.forget_tokens()
        for position, parts in enumerate(groups):
            sums = self._gradient or TextGradient(self._model, parts, None if position else self.counts)
            sums.catch_up(self.rows.rows, progress)
            self._gradient = sums if len(groups) == 1 else None
            self.temperature = sums.temperature
            yield from sums.samples(total_weights)
            del sums

    def look(self, progress: Progress) -> list[TextTests]:
        """Test all the text so far, under each key."""
        patterns = self._patterns
        # A model with no MLP has the first version on its attention outputs.
        first_role = Role.DOWN if has_mlp(self._model) else Role.OUTPUT
        first = []
        second = {}
        for sample in self._samples(progress):
            place = (sample.role, sample.block, sample.slot)
            if place not in second:  # No sign may count twice.
                second[place] = correlate_each(patterns.by_role[sample.role], [sample])
                if sample.role == first_role:
                    first.append(correlate_each(patterns.first, [sample]))
        by_samples = self.counts.by_samples(patterns.owners)
        by_probabilities = self.counts.by_probabilities(patterns.owners)
        results = []
        for key, bias in enumerate(by_samples):
            matrices = pooled([found[key] for found in second.values()])
            counted = [] if FIRST_SEAL in patterns.owners[key].left_out else first
            tests = {FIRST_VERSION: pooled([found[key] for found in counted]), MATRICES: matrices, BIAS: bias}
            results.append(TextTests(tests | {BOTH: _together(matrices, bias), PROBABILITIES: by_probabilities[key]}))
        return results
