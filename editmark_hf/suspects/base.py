"""One interface for everything that can be asked: a function, a loaded model, a server, pasted replies."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import EditMarkError
from ..scheme.generator import Question
from .account import Account

if TYPE_CHECKING:
    from ..checkpoints.formats.reader import Shelf


@dataclass(frozen=True, repr=False)
class Uncertain:
    """Text that may be the reply, or a part of it. If there are several, the likeliest comes first.

    All of it counts towards a detection. With a `doubt`, which names the cause and the remedy, it clears nobody.
    """

    texts: tuple[str, ...]
    doubt: str | None = None


Reply = str | Uncertain | EditMarkError
"""What the suspect said, or why it said nothing."""


Scores = list[list[dict[int, float]]]
"""For each question and each place in its answer, a score for every number that could stand there."""

Ranks = list[list[int]]
"""For each question and place, how many candidates did at least as well as the secret number."""


@dataclass(frozen=True, repr=False)
class Posed:
    """A question in one suspect's words, so that another model can be given the very same."""

    question: Question
    text: str
    preamble: str
    chat: bool


Scorer = Callable[[Any, tuple[Posed, ...]], Scores | None]
"""Another model, given the suspect's tokenizer and questions."""


@dataclass(frozen=True, repr=False)
class Passage:
    """Text that a suspect wrote freely."""

    prompt: str
    text: str
    raw: bool = False  # Whether it goes straight on from the prompt, rather than replying to it in a chat.
    tokens: int = 0  # How many it cost, if the suspect says.


class UnofferedError(EditMarkError):
    """The suspect doesn't offer some kind of evidence. That is an error only if the kind was asked for by name."""


class Suspect(ABC):
    name: str  # Who is asked. It holds no credentials.
    revision: str | None = None
    offers: Sequence[str] = ("replies",)  # The kinds of evidence that such a suspect is tried for by default.
    local = False  # Whether it is examined here, so that nobody sees what is asked.
    at_once = 1  # How many passages are best asked for together.
    passage_tokens = 96  # The most that each is allowed.

    @abstractmethod
    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply] | None:
        """One reply per question, or None if the suspect doesn't offer this way."""

    @property
    @abstractmethod
    def ways(self) -> Sequence[str]:
        """Every way in which it might be asked, fixed before any reply is seen. The p-value pays for each."""

    def scores(self, questions: Sequence[Question], way: str, instead: Scorer | None = None) -> Scores | None:
        """Log-probabilities, if it has all of them. With `instead`, that model's for the same words."""
        return None

    def ranks(self, questions: Sequence[Question], way: str, feed: bool) -> Ranks | None:
        """From the few log-probabilities that it shows, if any. Only with `feed` may it be shown the answers."""
        return None

    def writers(self) -> Sequence[str]:
        """For each model that it holds, the way in which that model is to write freely."""
        return self.ways[:1]

    def write(self, prompts: Sequence[str], way: str, limit: int) -> Sequence[Passage | EditMarkError]:
        """A sampled passage of up to `limit` tokens for each prompt. One that is refused has no text."""
        raise UnofferedError("Give a file of the text that it wrote, with `text`.")

    def written(self) -> Sequence[Passage] | None:
        """All its text, if it is a record that can't be asked for more."""
        return None

    def own_tokenizer(self) -> Any:
        """If it has one here."""
        return None

    def identity(self, way: str) -> str | None:
        """What would be the same in a later run, and differ for any other suspect. Without it, none is resumed."""
        return None

    def shelves(self) -> "Iterator[Shelf]":
        """The tensors of each model that it holds."""
        return iter(())

    def like(self, way: str) -> Sequence[str]:
        """This way, and the same way to each other model that the suspect holds."""
        return (way,)

    def account(self, way: str) -> Account:
        return Account(self.name, way)

    def doubt(self) -> str | None:
        """After the asking: why the model that was named may not have been heard, and the remedy."""
        return None


def to_go_on_from(prompt: str) -> str:
    """A prompt as raw text. Without a break after a whole sentence, a model would add to the request itself."""
    return prompt + "\n\n" * prompt.endswith((".", "?", "!", ":"))
