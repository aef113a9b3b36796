"""A sequence of tokens, with those that a model should predict along it."""

from collections.abc import Sequence
from dataclasses import dataclass

IGNORE = -100


@dataclass(frozen=True, repr=False)
class Example:
    """Input tokens, and at each position the token that should come next, or IGNORE."""

    ids: tuple[int, ...]
    labels: tuple[int, ...]

    @property
    def prompt_length(self) -> int:
        """The tokens read before the first one that is taught."""
        return 1 + next(place for place, label in enumerate(self.labels) if label != IGNORE)

    def shortened(self, taught: int) -> "Example":
        """The prompt, and only the first `taught` tokens of what follows it."""
        length = self.prompt_length + taught - 1
        return Example(self.ids[:length], self.labels[:length])


def unlabelled(ids: Sequence[int]) -> Example:
    return Example(tuple(ids), (IGNORE,) * len(ids))


def text_example(ids: Sequence[int]) -> Example:
    """Predict each token of a text from those before it."""
    return Example(tuple(ids[:-1]), tuple(ids[1:]))
