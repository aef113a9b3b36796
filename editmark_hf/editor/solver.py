"""The default editor: descend on the low-rank update itself, robustly if the model allows it, or else bare."""

from collections.abc import Iterator
from itertools import islice

from ..engine.runner import Runner
from ..io.progress import Progress, silent
from . import bare, robust
from .course import Course
from .hyperparameters import Recipe
from .statistics import Statistics
from .subspace import Update

ROBUST_ROUNDS, BARE_ROUNDS = 3, 3


def rounds(
    runner: Runner, statistics: Statistics, course: Course, recipe: Recipe, progress: Progress = silent
) -> Iterator[list[Update]]:
    """Each round's updates, one per job, until the caller has one that works.

    The model's weights must be the original ones whenever a round runs.
    """
    # Neither iterator gets a name, so the first one's recordings are freed before the second's are made.
    yield from islice(robust.rounds(runner, statistics, course, recipe, progress), ROBUST_ROUNDS)
    yield from islice(bare.rounds(runner, statistics, course, recipe, progress), BARE_ROUNDS)
