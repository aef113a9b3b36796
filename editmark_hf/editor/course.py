"""What the default editor is given to teach."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ..models.examples import Example
from ..models.recording import Stems
from ..models.runner import Runner
from .anchors import Anchors

View = Sequence[Sequence[Example]]
"""What one step trains on: for each job, its examples in one context."""


@dataclass(frozen=True, repr=False)
class Course:
    """What to teach, and what to leave alone."""

    views: Sequence[View]
    essential: View  # The examples just as verification will ask them.
    spared: Tensor  # (tokens, inputs) activations that the update should not answer to
    alphabet: Sequence[int]  # The tokens that answers are spelled with.
    anchors: Anchors
    stems: Stems | None = None  # For prompts that other courses share.
    after_thoughts: View = ()  # The essential examples after others' thoughts. The views have their own.

    def all_spared(self, runner: Runner) -> Iterator[Tensor]:
        """Blocks of (tokens, inputs): `spared`, then the anchors' activations."""
        yield self.spared
        yield from self.anchors.activations(runner)
