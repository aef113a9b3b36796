"""Asking any server: several requests at a time, each with enough `max_tokens` for its answer, or for free text."""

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
from ..prose.probabilities import from_top_logprobs
from .completion import FILTERED, Completion

Q = TypeVar("Q")
T = TypeVar("T")

_THREADS = 4


def ask_concurrently(ask: Callable[[Q], T], questions: Sequence[Q]) -> list[T | EditMarkError]:
    """Ask a few at a time, and return each result or its error. Once failures well outnumber replies, stop asking."""
    failures: list[EditMarkError] = []
    answered: list[T] = []
    halt = Event()

    def ask_one(question: Q) -> T | EditMarkError:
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
        return list(pool.map(ask_one, questions))
    finally:
        halt.set()
        pool.shutdown(wait=False)


_CLOSE_ENOUGH = 16
_LOOP_CHARS = 32
_LOOPS = 4
_RAISE = "Raise `max_tokens`."
_NO_LONGER_REPLY = "The server allows no longer reply: turn its thinking off, or get the model's weights."


class RejectedError(EditMarkError):
    """A request that the server won't take as it is."""


class ForbiddenError(EditMarkError):
    """A request that the server forbids, though it took a greeting with the same credentials."""


class TooLongError(RejectedError):
    """A request that the server rejects for its length."""


def _is_looping(text: str) -> bool:
    """Say whether a text has fallen into repeating itself, or into counting."""
    shape = re.sub(r"\d+", "0", text)
    return shape.count(shape[-_LOOP_CHARS:]) >= _LOOPS


def _still_thinking(result: Completion, question: Question) -> bool:
    return is_unfinished(question, result.text) or not thoughts.answer(result.text).strip()


def _more_to_say(result: Completion, question: Question) -> bool:
    return result.cut and not lists.opens_with_answer(question, result.text) and not _is_looping(result.text)


def _next_budget(result: Completion, question: Question, chat: bool, budget: int) -> int:
    """Return the `max_tokens` to try next. The key's answer plays no part, so this is no further statistical test."""
    if result.failure or (result.stopped and not result.text.strip() and lists.holds_answer(question, result.thought)):
        return budget
    if _still_thinking(result, question):
        return thoughts.THINKING_TOKENS if chat or result.cut or result.text.strip() or result.thought else budget
    if _more_to_say(result, question):  # Where a template opens the thought, no tag shows that this is one.
        return min(4 * max(budget, REPLY_TOKENS), thoughts.THINKING_TOKENS) if chat else REPLY_TOKENS
    return budget


def _to_reply(result: Completion, question: Question, chat: bool, remedy: str) -> Reply:
    """Turn a final completion into a reply. It is uncertain, or an error, if the model may not have finished."""
    thought = result.thought.strip()
    text = result.text
    shown = f"<think>{thought}</think>{text}" if thought and text.strip() else text if text.strip() else thought
    if result.failure:
        reason = result.failure
    elif not _still_thinking(result, question):
        if not chat or not _more_to_say(result, question):  # Raw text is answered at once, or runs on for ever.
            return shown
        reason = f"The reply was cut before its end. {remedy}"
    elif not result.cut and lists.holds_answer(question, shown):  # The answer is filed as a thought.
        if result.stopped and not text.strip():
            return shown
        reason = "The model gave no answer after its thought. Turn its thinking off, or get its weights."
    elif not shown and not result.cut and (result.stopped or not chat):
        return ""
    elif shown or result.cut:
        raise EditMarkError(f"The model was still thinking when its reply ended. {remedy}")
    else:
        raise EditMarkError("The server sent an empty reply, and gave no reason. Check the server.")
    if not shown:
        raise EditMarkError(reason)
    return UncertainReply((shown,), reason)


def complete_reply(complete: Callable[[str, int], Completion], limit: int, chat: bool, question: Question) -> Reply:
    """Ask for a short reply, then for a longer one if it was cut. If that is refused, find the longest that isn't."""
    result: Completion | None = None
    budget = limit
    too_few = 0
    too_many = None
    remedy = _RAISE
    while True:
        try:
            result = complete(question.prompt, budget)
        except RejectedError as error:
            if result is None and not (isinstance(error, TooLongError) and budget > _CLOSE_ENOUGH):
                raise
            too_many = budget
            remedy = _NO_LONGER_REPLY
        except EditMarkError as error:
            if result is None or _still_thinking(result, question):
                raise
            return UncertainReply((result.text,), f"The reply was cut, and asking for a longer one failed. {error}")
        else:
            too_few = budget
            budget = _next_budget(result, question, chat, budget)
            if budget <= too_few:
                return _to_reply(result, question, chat, remedy)
        if too_many is not None:
            if result is not None and too_many - too_few <= _CLOSE_ENOUGH:
                return _to_reply(result, question, chat, remedy)
            budget = (too_few + too_many) // 2


PASSAGE_BATCH = 8


def write_passages(
    complete: Callable[[str, int], Completion], chat: bool, prompts: Sequence[str], limit: int
) -> list[Passage | EditMarkError]:
    """Sample a passage for each prompt, its thought included. A prompt that is filtered gives an empty one."""

    def write_one(prompt: str) -> Passage:
        try:
            result = complete(prompt, limit)
        except (RejectedError, ForbiddenError):
            return Passage(prompt, "", not chat)
        if result.failure not in (None, FILTERED):
            raise EditMarkError(str(result.failure))
        text = "\n\n".join(filter(None, (result.thought, result.text)))
        return Passage(prompt, text, not chat, result.tokens, from_top_logprobs(result.positions) if text else {})

    return ask_concurrently(write_one, [prompt if chat else as_raw_prompt(prompt) for prompt in prompts])
