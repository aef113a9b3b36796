"""Asking any server a few questions at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from ...errors import EditMarkError

Q = TypeVar("Q")
T = TypeVar("T")

_SIDE_BY_SIDE = 4


def side_by_side(ask: Callable[[Q], T], questions: Sequence[Q]) -> list[T | EditMarkError]:
    """Ask a few at a time. Once failures outnumber replies by a wave, the rest aren't sent."""
    failures: list[EditMarkError] = []
    answered: list[T] = []
    halt = Event()

    def one(question: Q) -> T | EditMarkError:
        if halt.is_set():
            return failures[0] if failures else EditMarkError("Interrupted.")
        try:
            reply = ask(question)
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
