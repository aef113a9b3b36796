"""Getting whole replies out of any server, a few at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event

from ...errors import EditMarkError
from ...scheme.generator import Question
from .. import reader
from ..interface import Reply

_THINKING_TOKENS = 4096
_SIDE_BY_SIDE = 4


def side_by_side(ask: Callable[[str], str], questions: Sequence[Question]) -> list[Reply]:
    """Ask a few at a time. Once failures outnumber replies by a wave, the rest aren't sent."""
    failures: list[EditMarkError] = []
    answered: list[str] = []
    halt = Event()

    def one(question: Question) -> Reply:
        if halt.is_set():
            return failures[0] if failures else EditMarkError("Interrupted.")
        try:
            reply = ask(question.prompt)
        except EditMarkError as error:
            failures.append(error)
            if len(failures) >= len(answered) + _SIDE_BY_SIDE:
                halt.set()
            return error
        answered.append(reply)
        return reply

    pool = ThreadPoolExecutor(_SIDE_BY_SIDE)
    try:
        return list(pool.map(one, questions))
    finally:
        halt.set()
        pool.shutdown(wait=False)


def whole_reply(complete: Callable[[str, int], str], limit: int, prompt: str) -> str:
    """Ask for a short reply, and again for a long one if the model was still thinking."""
    reply = complete(prompt, limit)
    if reader.is_thinking(reply) and limit < _THINKING_TOKENS:
        reply = complete(prompt, _THINKING_TOKENS)
    if reader.is_thinking(reply):
        raise EditMarkError("The model was still thinking when its reply was cut. Raise `max_tokens`.")
    return reply
