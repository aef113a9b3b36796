"""Giving Mistral's own tokenizer backend the interface of other tokenizers.

That backend has no chat template, and turns messages straight into tokens. It reads `[INST]` in a text as letters. We
render prompts to text and tokenise them later, so here control tokens are written out and recognised again.
"""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any


def is_mistral_backend(tokenizer: Any) -> bool:
    return type(tokenizer).__name__ == "MistralCommonBackend"


class MistralTokenizer:
    """Wraps a `MistralCommonBackend`, and passes on whatever it doesn't change."""

    def __init__(self, backend: Any) -> None:
        self.backend = backend
        self.chat_template = f"mistral-common {backend.tokenizer.instruct_tokenizer.tokenizer.version.value}"
        self.added_tokens_decoder = dict(zip(backend.all_special_ids, backend.all_special_tokens, strict=True))
        self._control_ids = {text: token for token, text in self.added_tokens_decoder.items()}
        self._control = re.compile(r"(<[^<>\s]+>|\[[^][\s]+\])")

    def __getattr__(self, name: str) -> Any:
        if name == "backend":  # It is being copied.
            raise AttributeError(name)
        return getattr(self.backend, name)

    def __len__(self) -> int:
        return len(self.backend)

    def _encode(self, text: str, add_special_tokens: bool) -> list[int]:
        ids = [self.backend.bos_token_id] if add_special_tokens else []
        for is_control, pieces in groupby(self._control.split(text), self._control_ids.__contains__):
            if is_control:
                ids += [self._control_ids[piece] for piece in pieces]
            elif words := "".join(pieces):
                ids += self.backend.encode(words, add_special_tokens=False)
        return ids

    def __call__(self, text: str | Sequence[str], add_special_tokens: bool = True, **unused: Any) -> dict[str, Any]:
        if isinstance(text, str):
            return {"input_ids": self._encode(text, add_special_tokens)}
        return {"input_ids": [self._encode(one, add_special_tokens) for one in text]}

    def decode(self, ids: Sequence[int], **unused: Any) -> str:
        parts = []
        for is_control, tokens in groupby(ids, self.added_tokens_decoder.__contains__):
            if is_control:
                parts += [self.added_tokens_decoder[token] for token in tokens]
            else:
                parts.append(self.backend.decode(list(tokens), skip_special_tokens=True))
        return "".join(parts)

    def apply_chat_template(self, messages: Sequence[dict[str, Any]], **unused: Any) -> str:
        """Render messages as the text of the tokens that the backend gives them. A finished reply ends in EOS."""
        from mistral_common.exceptions import MistralCommonException

        finished = messages[-1]["role"] == "assistant"
        try:
            ids = self.backend.apply_chat_template(list(messages), continue_final_message=finished, return_dict=False)
        except MistralCommonException as error:
            raise ValueError(str(error)) from error
        return self.decode([*ids, self.backend.eos_token_id] if finished else ids)
