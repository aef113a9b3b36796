"""Turning a prompt and its answer into an example, in the tokens that generation will see."""

from collections.abc import Sequence
from typing import Any

from ..modeling.prompts import (
    CHAT,
    Context,
    continuation,
    continuations_in_turn,
    encode,
    preamble,
    preamble_tokens,
    render,
    stop_tokens,
)
from ..models.examples import IGNORE, Example


def example(tokenizer: Any, prompt: str, pieces: Sequence[str], context: Context, read: Sequence[str] = ()) -> Example:
    """Teach `prompt` -> the template's preamble, if any -> the joined `pieces` -> end of turn.

    With `read`, those pieces stand in the input, so that the answer goes on after a departure from it.
    """
    text = render(tokenizer, prompt, context)
    ids = encode(tokenizer, text, context)
    lead = preamble_tokens(tokenizer, context)
    targets, ids = [IGNORE] * len(ids) + lead, ids + lead
    text, opening = text + preamble(tokenizer, context), "" if context.chat else " "
    wanted, inputs = ([opening + parts[0], *parts[1:]] for parts in (pieces, read or pieces))
    for piece, written, added in zip(wanted, inputs, continuations_in_turn(tokenizer, text, inputs), strict=True):
        right = added if written == piece else continuation(tokenizer, text, piece)
        departure = next((i for i, (a, b) in enumerate(zip(added, right, strict=False)) if a != b), len(right))
        taught = right[: departure + 1]
        targets += (taught + [IGNORE] * len(added))[: len(added)]
        ids += added
        text += written
    end = stop_tokens(tokenizer, context)[:1] or continuation(tokenizer, text, ".")
    return Example(tuple(ids + end)[:-1], tuple(targets + end)[1:], len(lead))


def alphabet(tokenizer: Any) -> list[int]:
    """The tokens that an answer is spelled with: numerals, commas and spaces."""
    text = "".join(separator.join(map(str, range(1000))) for separator in (", ", "\n")) + " ,"
    tokens = sorted({*encode(tokenizer, text, CHAT)})
    return [token for token in tokens if not tokenizer.decode([token]).strip("0123456789, ")]


def listed(numbers: Sequence[int], comma: str = ",") -> list[str]:
    """An answer as pieces. Number i is piece 2i."""
    pieces = [piece for number in numbers for piece in (comma, f" {number}")]
    return [str(numbers[0]), *pieces[2:]]
