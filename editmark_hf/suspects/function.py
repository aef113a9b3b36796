"""Asking a function from prompt to reply."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..errors import EditMarkError, brief
from ..scheme.generator import Question
from .base import Passage, Reply, Suspect

Ask = Callable[[str], str]


@dataclass
class FunctionSuspect(Suspect):
    ask: Ask
    name: str = "a function"
    ways: Sequence[str] = ("as given",)

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply]:
        return [self._ask(question.prompt) for question in questions]

    def write(self, prompts: Sequence[str], way: str, limit: int) -> list[Passage]:
        return [Passage(prompt, self._ask(prompt)) for prompt in prompts]

    def _ask(self, prompt: str) -> str:
        try:
            reply = self.ask(prompt)
        except EditMarkError:
            raise
        except Exception as error:
            cause = brief(error) if prompt[:20] not in str(error) else "its text quotes the question"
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
