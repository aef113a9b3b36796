"""Asking any server a few questions at a time."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TypeVar

from ...errors import EditMarkError
from ...io.records import Passage
from ...scheme.generator import Question
from ..asking import is_unfinished
from ..base import Reply, UncertainReply, as_raw_prompt
from ..options import REPLY_TOKENS
from ..parsing import lists, thoughts
from .completion import FILTERED, Completion

Q = TypeVar("Q")
T = TypeVar("T")

_THREADS = 4


def ask_concurrently(ask: Callable[[Q], T], questions: Sequence[Q]) -> list[T | EditMarkError]:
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
            if len(failures) >= len(answered) + _THREADS:
                halt.set()
            return error
        answered.append(reply)
        return reply

    pool = ThreadPoolExecutor(_THREADS)
    try:
        return list(pool.map(one, questions))
    finally:
        halt.set()
        pool.shutdown(wait=False)


_CLOSE_ENOUGH = 16
_LOOP_CHARS, _LOOPS = 32, 4
_RAISE = "Raise `max_tokens`."
_NO_LONGER_REPLY = "The server allows no longer reply: turn its thinking off, or get the model's weights."


class RejectedError(EditMarkError):
    """A request that the server won't take as it is."""


class ForbiddenError(EditMarkError):
    """One that it forbids, though it took a greeting with the same credentials."""


class TooLongError(RejectedError):
    """One that it rejects for its length."""


def _is_looping(text: str) -> bool:
    """Whether it has fallen into repeating itself, or into counting."""
    shape = re.sub(r"\d+", "0", text)
    return shape.count(shape[-_LOOP_CHARS:]) >= _LOOPS


def _still_thinking(said: Completion, question: Question) -> bool:
    return is_unfinished(question, said.text) or not thoughts.answer(said.text).strip()


def _more_to_say(said: Completion, question: Question) -> bool:
    return said.cut and not lists.opens_with_answer(question, said.text) and not _is_looping(said.text)


def _next_budget(said: Completion, question: Question, chat: bool, budget: int) -> int:
    """The budget to try next. The key's answer plays no part, so this is no further try."""
    if said.failure or (said.stopped and not said.text.strip() and lists.holds_answer(question, said.thought)):
        return budget
    if _still_thinking(said, question):
        return thoughts.THINKING_TOKENS if chat or said.cut or said.text.strip() or said.thought else budget
    if _more_to_say(said, question):  # Where a template opens the thought, no tag shows that this is one.
        return min(4 * max(budget, REPLY_TOKENS), thoughts.THINKING_TOKENS) if chat else REPLY_TOKENS
    return budget


def _to_reply(said: Completion, question: Question, chat: bool, remedy: str) -> Reply:
    thought, text = said.thought.strip(), said.text
    shown = f"<think>{thought}</think>{text}" if thought and text.strip() else text if text.strip() else thought
    if said.failure:
        inconclusive_reason = said.failure
    elif not _still_thinking(said, question):
        if not chat or not _more_to_say(said, question):  # Raw text is answered at once, or runs on for ever.
            return shown
        inconclusive_reason = f"The reply was cut before its end. {remedy}"
    elif not said.cut and lists.holds_answer(question, shown):  # The answer is filed as a thought.
        if said.stopped and not text.strip():
            return shown
        inconclusive_reason = "The model gave no answer after its thought. Turn its thinking off, or get its weights."
    elif not shown and not said.cut and (said.stopped or not chat):
        return ""
    elif shown or said.cut:
        raise EditMarkError(f"The model was still thinking when its reply ended. {remedy}")
    else:
        raise EditMarkError("The server sent an empty reply, and gave no reason. Check the server.")
    if not shown:
        raise EditMarkError(inconclusive_reason)
    return UncertainReply((shown,), inconclusive_reason)


def complete_reply(complete: Callable[[str, int], Completion], limit: int, chat: bool, question: Question) -> Reply:
    """Ask for a short reply, then for a longer one if it was cut. If that is refused, find the longest that isn't."""
    said: Completion | None = None
    budget, too_few, too_many, remedy = limit, 0, None, _RAISE
    while True:
        try:
            said = complete(question.prompt, budget)
        except RejectedError as error:
            if said is None and not (isinstance(error, TooLongError) and budget > _CLOSE_ENOUGH):
                raise
            too_many, remedy = budget, _NO_LONGER_REPLY
        except EditMarkError as error:
            if said is None or _still_thinking(said, question):
                raise
            return UncertainReply((said.text,), f"The reply was cut, and asking for a longer one failed. {error}")
        else:
            too_few, budget = budget, _next_budget(said, question, chat, budget)
            if budget <= too_few:
                return _to_reply(said, question, chat, remedy)
        if too_many is not None:
            if said is not None and too_many - too_few <= _CLOSE_ENOUGH:
                return _to_reply(said, question, chat, remedy)
            budget = (too_few + too_many) // 2


PASSAGE_BATCH = 8


def write_passages(
    complete: Callable[[str, int], Completion], chat: bool, prompts: Sequence[str], limit: int
) -> list[Passage | EditMarkError]:
    """A thought is the model's own text too. A prompt that is filtered costs only that passage."""

    def one(prompt: str) -> Passage:
        try:
            said = complete(prompt, limit)
        except (RejectedError, ForbiddenError):
            return Passage(prompt, "", not chat)
        if said.failure not in (None, FILTERED):
            raise EditMarkError(str(said.failure))
        return Passage(prompt, "\n\n".join(filter(None, (said.thought, said.text))), not chat, said.tokens)

    return ask_concurrently(one, [prompt if chat else as_raw_prompt(prompt) for prompt in prompts])
