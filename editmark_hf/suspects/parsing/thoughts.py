"""Telling a reasoning model's thought (its chain of thought, often in `<think>` tags) from its answer.

A tag that isn't known here costs little: every list in a reply is tried, those in its thoughts last.
"""

import re

MAX_REPLY_CHARS = 50_000
THINKING_TOKENS = 4096  # The tokens that a thought is allowed, here or on a server.

_WORD = r"(?:\w{1,12}[:_])?(?:think(?:ing)?|thoughts?|reason(?:ing)?|analysis|scratchpad|inner_monologue)"
_IN_WORDS = r"\A\s{0,4}(?:Thinking\.\.\.\r?\n|Here is my thought process:|Here are my reasoning steps:)"
_CLOSERS = (
    rf"[<◁]\|?/{_WORD}\|?[>▷]",
    r"\[/THINK\]|\[BEGIN FINAL RESPONSE\]",
    r"<\|(?:end_of_thought|END_THINKING|inner_suffix)\|>|<channel\|>|<unused95>",
    r"<\|channel\|>\s?final[^\n]{0,40}?<\|message\|>|<\|end\|><\|start\|>assistant|assistantfinal",
    r"\.\.\.done thinking\.|Here is my response:",
)
_OPENERS = (
    rf"[<◁]\|?{_WORD}\|?[>▷]",
    r"\[THINK\]",
    r"<\|inner_prefix\|>|<\|channel>thought|<unused94>",
    r"<\|channel\|>\s?analysis(?:<\|message\|>)?",
    _IN_WORDS,
    r"\A(?-i:analysis(?=[A-Z]))",
)
_TAG = re.compile(f"(?P<closer>{'|'.join(_CLOSERS)})|{'|'.join(_OPENERS)}", re.I)


def answer_span(reply: str) -> tuple[int, int]:
    """Return where the answer is: after the last thought that closed, and before any that didn't."""
    start = 0
    end = len(reply)
    for tag in _TAG.finditer(reply):
        start, end = (tag.end(), len(reply)) if tag["closer"] else (start, min(end, tag.start()))
    return start, end


def answer(reply: str) -> str:
    return reply[slice(*answer_span(reply))]


def is_thinking(reply: str) -> bool:
    """Say whether the reply stops inside a thought."""
    return answer_span(reply)[1] < len(reply)


def is_announced_in_words(reply: str) -> bool:
    """Say whether words open the thought, and no tag. A chat window may show those words, and no end to match."""
    return bool(re.match(_IN_WORDS, reply, re.I))


def open_tag(prompt: str) -> str:
    """Return the tag with which a chat template has already opened the model's thought, or ""."""
    text = prompt.rstrip()
    return next((tag[0] for tag in _TAG.finditer(text) if tag.end() == len(text) and not tag["closer"]), "")


def _ends(text: str, room: int) -> str:
    """Cut the middle out of a text that is longer than `room`."""
    if len(text) <= room:
        return text
    return f"{text[: room // 2]}\n[Some text is left out here.]\n{text[-(room // 2) :]}"


def shorten(reply: str) -> str:
    """Cut a reply to a size that can be kept.

    The middle of a long thought goes first, then the middle of the answer.
    """
    if len(reply) <= MAX_REPLY_CHARS:
        return reply
    start = answer_span(reply)[0]
    thought = _ends(reply[:start], MAX_REPLY_CHARS // 4)
    return thought + _ends(reply[start:], MAX_REPLY_CHARS - len(thought) - 100)
