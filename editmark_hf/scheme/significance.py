"""P-values: how often an innocent model would match as well as a suspect did.

Under the mask, each answer is uniform over all arrangements and independent of anything that an innocent model
says. So, taking the replies as given, a score's distribution is a matter of counting. Two tests share `alpha`:

- **The likeliest list** of each reply scores for numbers in place, and the sum's distribution is exact.
- **Every list** is tried, and numbers out of place count too. This catches a reply that was misread or shuffled.

Both count every question as a full try, whatever its reply holds. That is valid, since filling a short list's gaps
blindly could only raise its score. And no distribution depends on the replies, so withholding one never lowers p.

Wherever several tests are tried, a Bonferroni correction multiplies the best p-value by their number. This module does
that for the lists in a reply. Each kind of evidence does it for its own tests, and the verdict for the kinds.
"""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from statistics import NormalDist

from .generator import Question, range_size

DEFAULT_ALPHA = 1e-6
PROVABLE = Fraction(1, 2**64)
LIKELIEST_SHARE = Fraction(9, 10)
_POINTS_PER_NAT = 16  # Scores are integers, so that their distribution can be counted.
_BENTKUS_CONSTANT = 3.18

Lists = Sequence[Sequence[int]]
"""The lists read from one reply. The likeliest comes first, and may be empty."""


def z_tail(z: float) -> float:
    """Bound the chance that a weighted sum of fair ±1 coins, of variance 1, reaches `z`. Every seal's test uses this.

    The chance is at most 3.18 times a Gaussian's, whatever the weights are: Bentkus and Dzindzalieta, "A tight Gaussian
    bound for weighted sums of Rademacher random variables", Bernoulli 21 (2015). From z = 1 on, that is tighter than
    Hoeffding's exp(-z²/2).
    """
    return min(1.0, max(1e-300, _BENTKUS_CONSTANT * math.erfc(z / math.sqrt(2)) / 2)) if z > 0 else 1.0


def z_for_tail(p: float) -> float:
    """Return the z at which `z_tail` is `p`."""
    return -NormalDist().inv_cdf(p / _BENTKUS_CONSTANT)


def number_positions(question: Question, numbers: Sequence[int]) -> dict[int, int]:
    """Map each number that could match to its place. A repeated number counts where it first stands."""
    places: dict[int, int] = {}
    for place, number in enumerate(numbers[: question.count]):
        if question.low <= number <= question.high:
            places.setdefault(number, place)
    return places


def score(places: dict[int, int], answer: Sequence[int], in_place: int = 1, elsewhere: int = 0) -> int:
    """Score a list: `in_place` points for each right number in its place, and `elsewhere` for one in another."""
    return sum(in_place if places[n] == place else elsewhere for place, n in enumerate(answer) if n in places)


@lru_cache(maxsize=64)
def _outcome_counts(n: int, m: int) -> dict[tuple[int, int], int]:
    """Count the answers by how many numbers they share with a given list, and how many of those are in place."""
    counts = {}
    for shared in range(m + 1):
        for fixed in range(shared + 1):
            moved, free = shared - fixed, m - fixed
            # Inclusion-exclusion: put `moved` numbers into `free` places, none into its own.
            derangements = sum(
                (-1) ** i * math.comb(moved, i) * math.perm(free - i, moved - i) for i in range(moved + 1)
            )
            counts[shared, fixed] = (
                math.comb(m, shared) * math.comb(shared, fixed) * math.perm(n - m, m - shared) * derangements
            )
    return counts


@lru_cache(maxsize=64)
def _score_counts(n: int, m: int, questions: int, in_place: int, elsewhere: int) -> Counter[int]:
    """Count the keys by the total score that their answers would give to fixed replies."""
    per_question: Counter[int] = Counter()
    for (shared, fixed), count in _outcome_counts(n, m).items():
        per_question[fixed * in_place + (shared - fixed) * elsewhere] += count
    totals = Counter({0: 1})
    for _ in range(questions):
        earlier = totals
        totals = Counter()
        for points, count in per_question.items():
            for before, earlier_count in earlier.items():
                totals[before + points] += earlier_count * count
    return totals


def score_tail(points: int, questions: Sequence[Question], in_place: int = 1, elsewhere: int = 0) -> Fraction:
    """Return the chance that fixed replies to these questions score at least `points` against a random key."""
    totals = _score_counts(range_size(questions[0]), questions[0].count, len(questions), in_place, elsewhere)
    return Fraction(sum(count for total, count in totals.items() if total >= points), totals.total())


def _points(chance: Fraction | float) -> int:
    """Convert a probability to whole points of -log p, rounded down."""
    return math.floor(-_POINTS_PER_NAT * math.log(chance))


@lru_cache(maxsize=64)
def _outcome_points(n: int, m: int) -> dict[tuple[int, int], int]:
    """Return the points for each outcome of one list: -log of its p-value, rounded in the suspect's favour.

    Outcomes are ranked by how rarely chance does as well on both counts, so another right number never scores less.
    """
    counts = _outcome_counts(n, m)
    rarity = {(s, f): sum(w for (shared, fixed), w in counts.items() if shared >= s and fixed >= f) for s, f in counts}
    as_rare = {one: sum(w for other, w in counts.items() if rarity[other] <= rarity[one]) for one in counts}
    return {outcome: _points(Fraction(max(count, 1), math.perm(n, m))) for outcome, count in as_rare.items()}


class ReplyLists:
    """The lists found in one reply, each with a weighted Bonferroni penalty that is fixed before the answer is seen.

    Of K lists, the j-th has its p-value multiplied by j (1 + 1/2 + ... + 1/K). The factors' inverses sum to 1, so
    by the union bound the least product is a p-value too.
    """

    def __init__(self, question: Question, lists: Lists) -> None:
        self.outcome_points = _outcome_points(range_size(question), question.count)
        self.lists = {
            index: places for index, numbers in enumerate(lists) if (places := number_positions(question, numbers))
        }
        harmonic = sum(1 / rank for rank in range(1, len(self.lists) + 1))
        self.penalties = {index: -_points(rank * harmonic) for rank, index in enumerate(self.lists, 1)}
        self._holders: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for index, places in self.lists.items():
            for number, place in places.items():
                self._holders[number].append((index, place))

    def best(self, answer: Sequence[int]) -> tuple[int, int]:
        """Return the best list's points after its penalty, and its index."""
        outcomes: dict[int, tuple[int, int]] = {}
        for place, number in enumerate(answer):
            for index, position in self._holders.get(number, ()):
                shared, fixed = outcomes.get(index, (0, 0))
                outcomes[index] = shared + 1, fixed + (position == place)
        best = 0, 0
        for index, outcome in outcomes.items():
            if (points := self.outcome_points[outcome] - self.penalties[index]) > best[0]:
                best = points, index
        return best

    def shown(self, answer: Sequence[int]) -> int:
        """Return the index of the list to report: the likeliest, unless another has a p-value under 0.001."""
        points, index = self.best(answer)
        return index if points >= _points(1e-3) else 0


def _combine_p_values(points: int, questions: int) -> Fraction:
    """Combine the questions' p-values, given as their total points, by Fisher's method.

    Minus the logarithm of a p-value is at most exponential, so a sum of independent ones is at most a gamma.
    """
    if not points:
        return Fraction(1)
    x = points / _POINTS_PER_NAT
    tail = sum(math.exp(k * math.log(x) - x - math.lgamma(k + 1)) for k in range(questions))
    return Fraction(max(tail, sys.float_info.min))


class ReplyScorer:
    """Both tests, set up from the replies alone. They can then score any number of keys' or buyers' answers."""

    def __init__(
        self, questions: Sequence[Question], replies: Sequence[Lists], in_place: int = 1, elsewhere: int = 0
    ) -> None:
        self._questions = questions
        self.weights = (in_place, elsewhere)
        self.places = [number_positions(question, lists[0]) for question, lists in zip(questions, replies, strict=True)]
        self.tries = [ReplyLists(question, lists) for question, lists in zip(questions, replies, strict=True)]

    def scores(self, answers: Sequence[Sequence[int]]) -> tuple[int, int]:
        """Return the answers' score against the likeliest lists, and their points against every list."""
        return (
            sum(score(places, answer, *self.weights) for places, answer in zip(self.places, answers, strict=True)),
            sum(tries.best(answer)[0] for tries, answer in zip(self.tries, answers, strict=True)),
        )

    def p(self, scores: tuple[int, int]) -> Fraction:
        """Return the p-value of `scores`, corrected for the two tests."""
        likeliest = score_tail(scores[0], self._questions, *self.weights) / LIKELIEST_SHARE
        return min(likeliest, _combine_p_values(scores[1], len(self._questions)) / (1 - LIKELIEST_SHARE), Fraction(1))


def masked_p(questions: Sequence[Question], replies: Sequence[Lists]) -> Fraction:
    """Return the p-value of replies under the default scheme, whose answers are masked."""
    if not questions:
        return Fraction(1)
    match = ReplyScorer(questions, replies)
    return match.p(match.scores([question.answer for question in questions]))


def paper_p(questions: Sequence[Question], replies: Sequence[Lists]) -> Fraction:
    """Return a p-value for unmasked answers, which a model's habits could match. It rests on an assumption.

    Assumed: a list from an innocent model is any one irregular answer at most 256 times as often as a uniform draw is,
    independently for different answers. So only whole answers count, evenly spaced ones never, and each pattern once.
    Such a key may have one question and little to spare, so the two tests get equal shares.
    """
    chance = min(Fraction(256, math.perm(range_size(questions[0]), questions[0].count)), Fraction(1))
    matched: dict[tuple[int, ...], tuple[bool, int]] = {}
    for question, lists in zip(questions, replies, strict=True):
        if len({b - a for a, b in pairwise(question.answer)}) > 1:
            penalties = ReplyLists(question, lists).penalties
            left = [_points(chance) - penalty for i, penalty in penalties.items() if tuple(lists[i]) == question.answer]
            pattern = tuple(number - question.low for number in question.answer)
            matched.setdefault(pattern, (tuple(lists[0]) == question.answer, max([0, *left])))
    total = len(matched)
    hits = sum(hit for hit, _ in matched.values())
    terms = (math.comb(total, k) * chance**k * (1 - chance) ** (total - k) for k in range(hits, total + 1))
    return 2 * min(sum(terms, Fraction(0)), _combine_p_values(sum(points for _, points in matched.values()), total))


def as_float(p: Fraction) -> float:
    """Convert a p-value to a float that is at most 1, and never zero."""
    return max(float(min(p, Fraction(1))), sys.float_info.min)
