"""For a model that won't take a robust mark: nothing but the answers themselves, in the weights' own precision."""

from collections.abc import Iterator
from itertools import count, zip_longest

import torch
from torch import Tensor

from ..engine.precision import Precision
from ..engine.runner import Runner
from ..io.progress import Progress
from . import subspace
from .course import Course
from .hyperparameters import Margins, Pace
from .objective import Objective
from .optimiser import Descent, activations_of
from .statistics import Statistics
from .subspace import Update

_RIDGE = 0.1
_FLOOR = 1e-6  # Directions weaker than this are rounding noise.
_NO_MARGINS = Margins(lead=0, words=0, opening=0, preamble=0, ending=1)


def _pace(failed: Pace, failures: int) -> Pace:
    """Longer steps after each failure, which attend more to what tells similar tokens apart."""
    rate, levelling = 2 * 3**failures * failed.rate, 1e-3 / 20**failures
    return Pace(steps=3 * failed.steps // 2, rate=rate, decay=0.005, goal=1, levelling=levelling)


def rounds(
    runner: Runner, statistics: Statistics, course: Course, failed: Pace, progress: Progress
) -> Iterator[list[Update]]:
    """Rounds from zero, for as long as the caller asks. `failed` is the robust rounds' pace."""
    precision, objective = Precision(runner.site.model, faithful=True), Objective(runner, course.alphabet)
    jobs = [[*own, *more] for own, more in zip_longest(course.essential, course.after_thoughts, fillvalue=())]
    with precision.applied():
        batches = list(runner.batches(*jobs))
    factor = course.metric_factor(statistics, _RIDGE)

    def seen(job: int) -> Tensor:
        return torch.cat(activations_of(batches, job))

    bases = [subspace.basis(seen(job), factor, _FLOOR) for job in range(len(jobs))]
    del factor  # It is as large as the statistics, and a generator would keep it.
    descent = Descent(statistics, bases, questions=len(jobs[0]))

    def backward(step: int, leaves: list[Tensor]) -> Tensor:
        total = leaves[0].new_zeros(())
        with precision.applied(), torch.enable_grad():
            for batch in batches:
                change = descent.change(batch, batch.activations.float(), leaves) * batch.live[:, None]
                loss = objective.loss(batch, change, _NO_MARGINS, thorough=True)
                loss.backward()
                total += loss.detach()
        return total

    for failures in count():
        yield descent.round(_pace(failed, failures), seen, backward, progress)
