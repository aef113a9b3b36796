"""What the default editor is given to teach."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ..engine.recording import Stems
from ..models.examples import Example
from . import subspace
from .anchors import Anchors
from .covariance import Covariance
from .statistics import Statistics

View = Sequence[Sequence[Example]]
"""What one step trains on: for each job, its examples in one context."""


@dataclass(frozen=True, repr=False)
class Course:
    """What to teach, and what to leave alone."""

    views: Sequence[View]
    essential: View  # The examples just as verification will ask them.
    spared: Covariance  # Of the activations that the update should not answer to
    alphabet: Sequence[int]  # The tokens that answers are spelled with.
    anchors: Anchors
    stems: Stems | None = None  # For prompts that other courses share.
    after_thoughts: View = ()  # The essential examples after others' thoughts. The views have their own.

    def metric_factor(self, statistics: Statistics, ridge: float, shrinkage: float = 0.0) -> Tensor:
        """L, where L Lᵀ = C + Sᵀ S + εI, and S holds `spared` and the anchors' activations."""
        more = [self.spared] if self.anchors.covariance is None else [self.spared, self.anchors.covariance]
        return subspace.metric_factor(statistics, more, ridge, shrinkage)
