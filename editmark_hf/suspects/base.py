"""One interface for everything that can be asked: a function, a loaded model, a server, pasted replies."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from ..errors import EditMarkError, first_line
from ..io.records import Passage
from ..scheme.generator import Question

if TYPE_CHECKING:
    from ..checkpoints.formats.reader import TensorReader


_NOT_PASSED_ON = ("api_key", "token", "device")


@dataclass(frozen=True, repr=False)
class SuspectInfo:
    name: str
    mode: str
    arguments: Sequence[str] = ("SUSPECT",)  # What names it to `editmark verify`. They hold no credentials.
    settings: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)  # The SHA-256 of each file that was read.


def path_argument(path: object) -> str:
    text = os.fspath(path) if isinstance(path, os.PathLike) else str(path)
    return f"./{text}" if text.startswith("-") else text


def option_flags(options: Any) -> list[str]:
    """The command's flags for those of an options object's fields that aren't at their defaults."""
    given = []
    for one in fields(options):
        value, flag = getattr(options, one.name), f"--{one.name.replace('_', '-')}"
        if "help" in one.metadata and one.name not in _NOT_PASSED_ON and value not in (one.default, None):
            given += [flag] if value is True else [flag, str(value)]
    return given


@dataclass(frozen=True, repr=False)
class UncertainReply:
    """Text that may be the reply, or a part of it. If there are several, the likeliest comes first.

    All of it counts towards a detection. With a `doubt`, which names the cause and the remedy, it clears nobody.
    """

    texts: tuple[str, ...]
    inconclusive_reason: str | None = None


Reply = str | UncertainReply | EditMarkError
"""What the suspect said, or why it said nothing."""


Scores = list[list[dict[int, float]]]
"""For each question and each place in its answer, a score for every number that could stand there."""

Ranks = list[list[int]]
"""For each question and place, how many candidates did at least as well as the secret number."""


@dataclass(frozen=True, repr=False)
class RenderedQuestion:
    """A question in one suspect's words, so that another model can be given the very same."""

    question: Question
    text: str
    preamble: str
    chat: bool


Scorer = Callable[[Any, tuple[RenderedQuestion, ...]], Scores | None]
"""Another model, given the suspect's tokenizer and questions."""


class UnsupportedEvidenceError(EditMarkError):
    """The suspect doesn't offer some kind of evidence. That is an error only if the kind was asked for by name."""


class Suspect(ABC):
    name: str  # Who is asked. It holds no credentials.
    revision: str | None = None
    evidence_kinds: Sequence[str] = ("replies",)  # The kinds of evidence that such a suspect is tried for by default.
    local = False  # Whether it is examined here, so that nobody sees what is asked.
    batch_size = 1  # How many passages are best asked for together.
    passage_tokens = 96  # The most that each is allowed.

    @abstractmethod
    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply] | None:
        """One reply per question, or None if the suspect doesn't offer this way."""

    @property
    @abstractmethod
    def modes(self) -> Sequence[str]:
        """Every way in which it might be asked, fixed before any reply is seen. The p-value pays for each."""

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        """Log-probabilities, if it has all of them. With `instead`, that model's for the same words."""
        return None

    def ranks(self, questions: Sequence[Question], mode: str, feed: bool) -> Ranks | None:
        """From the few log-probabilities that it shows, if any. Only with `feed` may it be shown the answers."""
        return None

    def writing_modes(self) -> Sequence[str]:
        """For each model that it holds, the way in which that model is to write freely."""
        return self.modes[:1]

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> Sequence[Passage | EditMarkError]:
        """A sampled passage of up to `limit` tokens for each prompt. One that is refused has no text."""
        raise UnsupportedEvidenceError("Give a file of the text that it wrote, with `text`.")

    def written(self) -> Sequence[Passage] | None:
        """All its text, if it is a record that can't be asked for more."""
        return None

    def local_tokenizer(self) -> Any:
        """If it has one here."""
        return None

    def identity(self, mode: str) -> str | None:
        """What would be the same in a later run, and differ for any other suspect. Without it, none is resumed."""
        return None

    def tensor_readers(self) -> "Iterator[TensorReader]":
        """The tensors of each model that it holds."""
        return iter(())

    def like(self, mode: str) -> Sequence[str]:
        """This way, and the same way to each other model that the suspect holds."""
        return (mode,)

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode)

    def inconclusive_reason(self) -> str | None:
        """After the asking: why the model that was named may not have been heard, and the remedy."""
        return None


def as_raw_prompt(prompt: str) -> str:
    """A prompt as raw text. Without a break after a whole sentence, a model would add to the request itself."""
    return prompt + "\n\n" * prompt.endswith((".", "?", "!", ":"))


Ask = Callable[[str], str]


@dataclass
class FunctionSuspect(Suspect):
    ask: Ask
    name: str = "a function"
    modes: Sequence[str] = ("as given",)

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        return [self._ask(question.prompt) for question in questions]

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> list[Passage]:
        return [Passage(prompt, self._ask(prompt)) for prompt in prompts]

    def _ask(self, prompt: str) -> str:
        try:
            reply = self.ask(prompt)
        except EditMarkError:
            raise
        except Exception as error:
            cause = first_line(error) if prompt[:20] not in str(error) else "its text quotes the question"
            raise EditMarkError(f"`ask` raised {type(error).__name__} ({cause}). Mend it, and try again.") from error
        if not isinstance(reply, str):
            raise EditMarkError(f"`ask` returned a {type(reply).__name__}. It must return the reply's text.")
        return reply


def as_suspect(ask: Ask | Suspect) -> Suspect:
    if isinstance(ask, Suspect):
        return ask
    if not callable(ask) or hasattr(ask, "state_dict"):
        raise EditMarkError(
            "`ask` must map a prompt to its reply. For a model, a repo or a URL, pass open_suspect(...)."
        )
    return FunctionSuspect(ask)
