"""The server APIs that we speak: OpenAI's, Anthropic's, Ollama's and TGI's.

Each builds requests and reads responses.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

Fields = dict[str, Any]

_UNTRUNCATED = {
    "temperature": 1,
    "top_p": 1,
    "top_k": 1000,
    "min_p": 0,
}  # No one value of top_k means "all" everywhere.


@dataclass(frozen=True, repr=False)
class Chunk:
    """What a response holds, or one event of a stream. The values are the server's, and may be of any type."""

    text: Any = None
    thought: Any = None
    ending: Any = None  # The server's word for why the model stopped.
    tokens: Any = None  # How many the model wrote, shown or not.


class Dialect(ABC):
    """One API route's requests and responses. It sends nothing itself: `route.py` does."""

    path: str  # Under the API's root.
    chat = False  # Whether the server puts the prompt into the model's chat template.
    names_model = True  # Whether a request can say which model is to answer.
    expendable: Sequence[Collection[str]] = ()  # The settings to drop first, in turn, when a request is rejected.
    sampling: Mapping[str, Any] = {"temperature": 1}  # In place of greedy settings: every token at its own odds.
    needed: Collection[str] = ()  # The settings that are never dropped.

    def paths(self, bases: Sequence[str]) -> list[str]:
        """Return where the route may be, likeliest first. `bases` are the API's roots, with and without /v1."""
        return [base + self.path for base in bases]

    def headers(self, api_key: str | None) -> dict[str, str]:
        """Return the headers that it needs beside `Authorization`."""
        return {}

    def better(self, response: str) -> str | None:
        """Name the dialect to prefer, if this response is from a server that is known to ignore some settings."""
        return None

    @abstractmethod
    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        """Return the settings that ask for a greedy reply of up to `limit` tokens.

        The server has rejected the fields in `dropped`, and they won't be sent. Another name may stand in for one.
        """

    @abstractmethod
    def body(self, prompt: str, settings: Fields) -> Fields:
        """Return a request's body. The caller adds the model's name, and `stream` if need be."""

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields | None:
        """Return a request for each position's `top` logprobs, from the `start` of a reply on, if there is one."""
        return None

    @abstractmethod
    def chunk(self, data: Any) -> Chunk:
        """Read a response or a stream's event. On JSON that isn't this dialect's, it fails as indexing does."""


def _chat_messages(prompt: str, start: str = "") -> Fields:
    messages = [{"role": "user", "content": prompt}]
    if start:
        messages.append({"role": "assistant", "content": start})
    return {"messages": messages}


def _join_parts(parts: Any, kind: str = "text") -> Any:
    """Join the parts of one kind, where content comes as a list of them."""
    if not isinstance(parts, list):
        return parts if kind == "text" else None
    return "".join(_join_parts(part.get(kind)) or "" for part in parts)


# A penalty punishes the commas and digits in a list, so each server's own default must be turned off:
#   repetition_penalty  vLLM and SGLang inherit the model's.
#   repeat_penalty      llama.cpp's name, and 1.1 by default in llama-cpp-python.
#   frequency_penalty   `transformers serve` adds 1 to it, in place of the model's repetition penalty.
# presence_penalty is never sent. TGI adds 2 to it and makes that its repetition penalty, so no value suits all.
_UNOFFICIAL = {"repetition_penalty": 1.0, "repeat_penalty": 1.0}


class OpenAICompletions(Dialect):
    expendable = ((*_UNOFFICIAL, "top_k", "min_p"), ("frequency_penalty", "top_p"))
    sampling = _UNTRUNCATED
    path = "/completions"

    def better(self, response: str) -> str | None:
        """Prefer Ollama's own routes, since these can't lift a Modelfile's repeat penalty, nor skip its template."""
        return ("ollama" if self.chat else "ollama-raw") if '"fp_ollama"' in response else None

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        length = "max_completion_tokens" if "max_tokens" in dropped else "max_tokens"
        return {length: limit, "temperature": 0, "frequency_penalty": 0, **_UNOFFICIAL}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"prompt": prompt} | settings

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        return self.body(prompt + start, settings) | {"logprobs": top}

    def chunk(self, data: Any) -> Chunk:
        choice = data["choices"][0]
        message = choice.get("message") or choice.get("delta") or {"content": choice.get("text")}
        content = message.get("content")
        return Chunk(
            _join_parts(content) or message.get("refusal"),
            message.get("reasoning_content") or message.get("reasoning") or _join_parts(content, "thinking"),
            "error" if choice.get("error") else choice.get("finish_reason"),
            (data.get("usage") or {}).get("completion_tokens"),
        )


class OpenAIChat(OpenAICompletions):
    path = "/chat/completions"
    chat = True

    def body(self, prompt: str, settings: Fields) -> Fields:
        return _chat_messages(prompt) | settings

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        # llama.cpp continues an assistant's last turn by itself. vLLM and SGLang have to be told to.
        going_on = {"continue_final_message": True, "add_generation_prompt": False} if start else {}
        return _chat_messages(prompt, start) | settings | going_on | {"logprobs": True, "top_logprobs": top}


class AnthropicMessages(Dialect):
    path = "/messages"
    chat = True
    needed = ("max_tokens",)

    def headers(self, api_key: str | None) -> dict[str, str]:
        return {"anthropic-version": "2023-06-01"} | ({"x-api-key": api_key} if api_key else {})

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"max_tokens": limit, "temperature": 0}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return _chat_messages(prompt) | settings

    def chunk(self, data: Any) -> Chunk:
        if part := data.get("delta") or data.get("content_block"):
            return Chunk(part.get("text"), part.get("thinking"), part.get("stop_reason"))
        content = data["content"]
        tokens = (data.get("usage") or {}).get("output_tokens")
        return Chunk(_join_parts(content), _join_parts(content, "thinking"), data.get("stop_reason"), tokens)


_NEUTRAL = {"repeat_penalty": 1.0, "presence_penalty": 0, "frequency_penalty": 0}  # A Modelfile can set each.


def ollama_root(bases: Sequence[str]) -> str:
    return bases[-1].removesuffix("/v1").removesuffix("/api")


class OllamaGenerate(Dialect):
    path = "/api/generate"
    expendable = (tuple(_NEUTRAL),)
    sampling = _UNTRUNCATED

    def paths(self, bases: Sequence[str]) -> list[str]:
        return [ollama_root(bases) + self.path]

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"num_predict": limit, "temperature": 0, **_NEUTRAL}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"prompt": prompt, "raw": True, "stream": False, "options": settings}

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        body = self.body(prompt, settings) | (
            _chat_messages(prompt, start) if self.chat else {"prompt": prompt + start}
        )
        return body | {"logprobs": True, "top_logprobs": top}

    def chunk(self, data: Any) -> Chunk:
        message = data.get("message") or {"content": data["response"], "thinking": data.get("thinking")}
        ending = data.get("done_reason") or ("done" if data.get("done") else None)
        return Chunk(message["content"], message.get("thinking"), ending, data.get("eval_count"))


class OllamaChat(OllamaGenerate):
    path = "/api/chat"
    chat = True

    def body(self, prompt: str, settings: Fields) -> Fields:
        return _chat_messages(prompt) | {"stream": False, "options": settings}


class TGIGenerate(Dialect):
    path = "/generate"
    names_model = False
    sampling = MappingProxyType({"do_sample": True})

    def paths(self, bases: Sequence[str]) -> list[str]:
        root = bases[-1].removesuffix("/v1")
        return [root + self.path, root]

    def settings(self, limit: int, dropped: Collection[str]) -> Fields:
        return {"max_new_tokens": limit, "do_sample": False, "return_full_text": False}

    def body(self, prompt: str, settings: Fields) -> Fields:
        return {"inputs": prompt, "parameters": settings}

    def scoring(self, prompt: str, start: str, settings: Fields, top: int) -> Fields:
        return self.body(prompt + start, settings | {"details": True, "top_n_tokens": top})

    def chunk(self, data: Any) -> Chunk:
        text = data["generated_text"]  # In a stream, the last event holds the whole text.
        ending = (data.get("details") or {}).get("finish_reason")
        return Chunk(text, ending=ending or (None if text is None else "done"))


DIALECTS: dict[str, Dialect] = {
    "chat": OpenAIChat(),
    "messages": AnthropicMessages(),
    "ollama": OllamaChat(),
    "completions": OpenAICompletions(),
    "ollama-raw": OllamaGenerate(),
    "tgi": TGIGenerate(),
}

# Each group is one prompt mode. A harmless greeting finds which of its dialects gets the questions.
DIALECTS_BY_MODE = (("chat", "messages", "ollama"), ("completions", "ollama-raw"), ("tgi",))
