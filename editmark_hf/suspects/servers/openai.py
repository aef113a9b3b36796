"""OpenAI-style completions and chat, which most servers offer."""

from collections.abc import Collection
from typing import Any

from .dialects import UNTRUNCATED, Dialect, Fields, Piece, joined, turns

# A penalty punishes the commas and digits in a list, so each server's own default must be turned off:
#   repetition_penalty  vLLM and SGLang inherit the model's.
#   repeat_penalty      llama.cpp's name, and 1.1 by default in llama-cpp-python.
#   frequency_penalty   `transformers serve` adds 1 to it, in place of the model's repetition penalty.
# presence_penalty is never sent. TGI adds 2 to it and makes that its repetition penalty, so no value suits all.
_UNOFFICIAL = {"repetition_penalty": 1.0, "repeat_penalty": 1.0}


class Completions(Dialect):
    expendable = ((*_UNOFFICIAL, "top_k", "min_p"), ("frequency_penalty", "top_p"))
    sampling = UNTRUNCATED
    path = "/completions"

    def better(self, response: str) -> str | None:
        """Ollama's OpenAI routes can't lift a Modelfile's repeat penalty, nor leave out its template."""
        return ("ollama" if self.chat else "ollama-raw") if '"fp_ollama"' in response else None

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        length = "max_completion_tokens" if "max_tokens" in dropped else "max_tokens"
        return {length: limit, "temperature": 0, "frequency_penalty": 0, **_UNOFFICIAL}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"prompt": prompt} | settings

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        return self.body(prompt + start, settings) | {"logprobs": top}

    def piece(self, data: Any) -> Piece:
        choice = data["choices"][0]
        message = choice.get("message") or choice.get("delta") or {"content": choice.get("text")}
        content = message.get("content")
        return Piece(
            joined(content) or message.get("refusal"),
            message.get("reasoning_content") or message.get("reasoning") or joined(content, "thinking"),
            "error" if choice.get("error") else choice.get("finish_reason"),
            (data.get("usage") or {}).get("completion_tokens"),
        )


class Chat(Completions):
    path = "/chat/completions"
    chat = True

    def body(self, prompt: str, settings: Fields) -> Fields:
        return turns(prompt) | settings

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        """llama.cpp goes on from an assistant's last turn by itself. vLLM and SGLang have to be told to."""
        going_on = {"continue_final_message": True, "add_generation_prompt": False} if start else {}
        return turns(prompt, start) | settings | going_on | {"logprobs": True, "top_logprobs": top}
