"""A sequence of tokens, with those that a model should predict along it."""

from collections.abc import Sequence
from dataclasses import dataclass

IGNORE = -100


@dataclass(frozen=True, repr=False)
class Example:
    """Input tokens, and at each position the token that should come next, or IGNORE."""

    ids: tuple[int, ...]
    labels: tuple[int, ...]
    preamble: int = 0  # How many labels stand before the answer's first: an empty thought, say.

    @property
    def prompt_length(self) -> int:
        """The tokens read before the first one that is taught."""
        return 1 + next(place for place, label in enumerate(self.labels) if label != IGNORE)

    def shortened(self, taught: int) -> "Example":
        """The prompt, and only the first `taught` tokens of the answer."""
        return self.cut(self.prompt_length + self.preamble + taught - 1)

    def after_preamble(self) -> "Example":
        """The same tokens, with the preamble read as part of the prompt."""
        start = self.prompt_length - 1 + self.preamble
        return Example(self.ids, (IGNORE,) * start + self.labels[start:])

    def cut(self, length: int) -> "Example":
        return Example(self.ids[:length], self.labels[:length], self.preamble)


def unlabelled(ids: Sequence[int]) -> Example:
    return Example(tuple(ids), (IGNORE,) * len(ids))


def text_example(ids: Sequence[int]) -> Example:
    """Predict each token of a text from those before it."""
    return Example(tuple(ids[:-1]), tuple(ids[1:]))
