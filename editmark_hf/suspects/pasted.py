"""A suspect that has only a chat window: a sheet of questions to paste, and the replies pasted back."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

from ..errors import EditMarkError
from ..files import PathLike, read_text
from ..scheme.generator import Question
from .interface import Reply

_HEADING = re.compile(r"^[ \t]*=+[ \t]*(question|reply)[ \t]+(\d{1,4})[ \t]*=+[ \t]*$", re.I | re.M)


def sheet(questions: Sequence[Question]) -> str:
    return "".join(
        f"=== Question {number} ===\n{question.prompt}\n=== Reply {number} ===\n\n\n"
        for number, question in enumerate(questions, 1)
    )


def _from_sheet(text: str, questions: Sequence[Question], path: PathLike) -> list[str]:
    parts = _HEADING.split(text)
    replies: dict[int, str] = {}
    for kind, label, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        index = int(label) - 1
        if not 0 <= index < len(questions):
            continue
        if kind.lower() == "question":
            if not "".join(body.split()).startswith("".join(questions[index].prompt.split())):
                raise EditMarkError(f"Question {label} in {path} isn't this key's. Use the key that made the sheet.")
        elif index in replies:
            raise EditMarkError(f"{path} has two replies numbered {label}. Keep the first that the suspect gave.")
        else:
            replies[index] = body
    return [replies.get(index, "") for index in range(len(questions))]


def _from_list(text: str, count: int, path: PathLike) -> list[str]:
    with suppress(ValueError, RecursionError):
        listed = json.loads(text)
        if isinstance(listed, list) and len(listed) == count:
            return [reply if isinstance(reply, str) else json.dumps(reply) for reply in listed]
    for separator in (r"\n\s*\n", r"\n"):
        parts = [part for part in re.split(separator, text) if part.strip()]
        if len(parts) == count:
            return parts
    raise EditMarkError(
        f"Cannot tell the {count} replies in {path} apart. "
        "Paste each under its heading in the sheet that `editmark questions` prints."
    )


class PastedSuspect:
    """Replies from a filled-in sheet, a JSON list, or a file with one reply per paragraph or line."""

    ways = ("pasted by the examiner",)
    revision: str | None = None

    def __init__(self, path: PathLike, questions: Sequence[Question]) -> None:
        self.name = f"the replies in {path}"
        text = read_text(path, "replies file")
        replies = (
            _from_sheet(text, questions, path) if _HEADING.search(text) else _from_list(text, len(questions), path)
        )
        self._replies = {question.prompt: reply.strip() for question, reply in zip(questions, replies, strict=True)}

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply]:
        missing = EditMarkError("Paste the missing replies under their headings.")
        return [self._replies.get(question.prompt) or missing for question in questions]
