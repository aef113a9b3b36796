"""Having any server write freely."""

from collections.abc import Callable, Sequence

from ...errors import EditMarkError
from ..base import Passage, to_go_on_from
from .asking import side_by_side
from .budget import ForbiddenError, RejectedError
from .completion import FILTERED, Completion

AT_ONCE = 8


def passages(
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

    return side_by_side(one, [prompt if chat else to_go_on_from(prompt) for prompt in prompts])
