"""The interface of every suspect: a function, a loaded model, a repo, a server, or replies that were pasted."""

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


_PRIVATE_OPTIONS = ("api_key", "token", "device")


@dataclass(frozen=True, repr=False)
class SuspectInfo:
    """Who was asked and how, for the verdict, so that the other side can do the same."""

    name: str
    mode: str
    arguments: Sequence[str] = ("SUSPECT",)  # What names it to `editmark verify`. They hold no credentials.
    settings: Mapping[str, Any] = field(default_factory=dict)
    files: Mapping[str, str] = field(default_factory=dict)  # The SHA-256 of each file that was read.


def path_argument(path: object) -> str:
    """Return a path as a command-line argument that can't be taken for a flag."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else str(path)
    return f"./{text}" if text.startswith("-") else text


def option_flags(options: Any) -> list[str]:
    """Return the command-line flags for an options object's fields that aren't at their defaults."""
    given = []
    for option in fields(options):
        value = getattr(options, option.name)
        flag = f"--{option.name.replace('_', '-')}"
        if "help" in option.metadata and option.name not in _PRIVATE_OPTIONS and value not in (option.default, None):
            given += [flag] if value is True else [flag, str(value)]
    return given


@dataclass(frozen=True, repr=False)
class UncertainReply:
    """Texts that may be the reply, or a part of it, the likeliest first.

    All count towards a detection. With an `inconclusive_reason`, which names the cause and the remedy, they clear
    nobody.
    """

    texts: tuple[str, ...]
    inconclusive_reason: str | None = None


Reply = str | UncertainReply | EditMarkError
"""What the suspect said, or why it said nothing."""


Scores = list[list[dict[int, float]]]
"""For each question and each place in its answer, the logprob of every number that could stand there."""

Ranks = list[list[int]]
"""For each question and place, how many candidates did at least as well as the secret number."""


@dataclass(frozen=True, repr=False)
class RenderedQuestion:
    """A question as one suspect's chat template renders it, so that another model can be given the same text."""

    question: Question
    text: str
    preamble: str
    chat: bool


Scorer = Callable[[Any, tuple[RenderedQuestion, ...]], Scores | None]
"""Scores the suspect's rendered questions with another model, given the suspect's tokenizer."""


class UnsupportedEvidenceError(EditMarkError):
    """The suspect doesn't offer some kind of evidence. That is an error only if the kind was asked for by name."""


class Suspect(ABC):
    """Something that may hold a marked model. A subclass overrides the methods for the evidence that it can give.

    A mode is one way of prompting it, such as through its chat template or with raw text, or as one of its models.
    """

    name: str  # Who is asked. It holds no credentials.
    revision: str | None = None
    evidence_kinds: Sequence[str] = ("replies",)  # Those that are tried by default.
    local = False  # Whether it runs on this machine, so that nobody else sees the questions.
    batch_size = 1  # How many passages are best asked for together.
    passage_tokens = 96  # The most that each is allowed.

    @property
    @abstractmethod
    def modes(self) -> Sequence[str]:
        """Every mode that might be used, fixed before any reply is seen. P-values are corrected for their number."""

    @abstractmethod
    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply] | None:
        """Return one reply for each question, or None if the suspect can't be asked in this mode."""

    def prepare(self) -> None:  # noqa: B027 - most have nothing to do
        """Do now whatever slow work would otherwise wait for the first question."""

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        """Return every candidate number's logprob, if all can be had. `instead` scores the same text in its place."""
        return None

    def ranks(self, questions: Sequence[Question], mode: str, feed: bool) -> Ranks | None:
        """Rank the answers by the top logprobs that a server shows, if any. Only with `feed` may it see the answers."""
        return None

    def writing_modes(self) -> Sequence[str]:
        """Return, for each model that it holds, the mode in which to ask it for free text."""
        return self.modes[:1]

    def write(self, prompts: Sequence[str], mode: str, limit: int) -> Sequence[Passage | EditMarkError]:
        """Sample a passage of up to `limit` tokens for each prompt. One that is refused has no text."""
        raise UnsupportedEvidenceError("Give a file of the text that it wrote, with `text`.")

    def recorded_text(self) -> Sequence[Passage] | None:
        """Return all its passages if it is only a record of text, and None if it can be asked."""
        return None

    def local_tokenizer(self) -> Any:
        """Return the suspect's local tokenizer, or None for a server."""
        return None

    def identity(self, mode: str) -> str | None:
        """Return a string that is the same in a later run and differs for any other suspect, to resume a transcript."""
        return None

    def tensor_readers(self) -> "Iterator[TensorReader | EditMarkError]":
        """Yield a reader for the weights of each model that it holds, or why one can't be read."""
        return iter(())

    def reader_count(self) -> int:
        """Return the most readers that `tensor_readers` yields. P-values are corrected for their number."""
        return 1

    def base_under(self, model: str | None) -> "Suspect | None":
        """Return the base alone, if the model that a mode or a reader names has an adapter. None names any."""
        return None

    def has_chosen_base(self) -> bool:
        """Say whether it is an adapter on a base that the examiner chose, and so could have crafted."""
        return False

    def related_modes(self, mode: str) -> Sequence[str]:
        """Return this mode, and the same way of prompting each other model that the suspect holds."""
        return (mode,)

    def describe(self, mode: str) -> SuspectInfo:
        return SuspectInfo(self.name, mode)

    def inconclusive_reason(self) -> str | None:
        """Say, once it has been asked, why the model that was named may not be the one that was examined."""
        return None


def as_raw_prompt(prompt: str) -> str:
    """Add a blank line after a whole sentence. Without it, a base model would continue the request itself."""
    return prompt + "\n\n" if prompt.endswith((".", "?", "!", ":")) else prompt


Ask = Callable[[str], str]


@dataclass
class FunctionSuspect(Suspect):
    """A function from prompt to reply."""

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
    """Return a suspect as it is, or wrap a function as one."""
    if isinstance(ask, Suspect):
        return ask
    if not callable(ask) or hasattr(ask, "state_dict"):
        raise EditMarkError(
            "`ask` must map a prompt to its reply. For a model, a repo or a URL, pass open_suspect(...)."
        )
    return FunctionSuspect(ask)
