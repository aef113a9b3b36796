"""Asking a server: OpenAI-style chat and completions, and TGI."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from threading import Event
from typing import Any

from ...config import require_int
from ...errors import EditMarkError
from ...evidence.verdict import Verdict, verify
from ...scheme.generator import Question
from ...scheme.significance import DEFAULT_ALPHA
from ...scheme.store import KeyLike, resolve
from .. import reader
from ..interview import Reply
from .transport import Response, Server, parse_url

_PATHS = {"chat": "/chat/completions", "completions": "/completions", "tgi": "/generate"}
REPLY_TOKENS = 192
_THINKING_TOKENS = 4096
_SIDE_BY_SIDE = 4
# Servers default to penalties that punish the commas in a list. Strict servers reject these fields.
_NEUTRAL = {"frequency_penalty": 0, "presence_penalty": 0, "repetition_penalty": 1.0, "repeat_penalty": 1.0}
_NO_TEMPLATE = re.compile(r"chat.?template|not a chat model|only a chat model|is a chat model|not support", re.I)


class _NoRouteError(EditMarkError):
    """The server doesn't offer this way of asking."""


def side_by_side(ask: Callable[[str], str], questions: Sequence[Question]) -> list[Reply]:
    """Ask a few at a time. Once failures outnumber replies by a wave, the rest aren't sent."""
    failures: list[EditMarkError] = []
    answered: list[str] = []
    halt = Event()

    def one(question: Question) -> Reply:
        if halt.is_set():
            return failures[0] if failures else EditMarkError("Interrupted.")
        try:
            reply = ask(question.prompt)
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


def whole_reply(complete: Callable[[str, int], str], limit: int, prompt: str) -> str:
    """Ask for a short reply, and again for a long one if the model was still thinking."""
    reply = complete(prompt, limit)
    if reader.is_thinking(reply) and limit < _THINKING_TOKENS:
        reply = complete(prompt, _THINKING_TOKENS)
    if reader.is_thinking(reply):
        raise EditMarkError("The model was still thinking when its reply was cut. Raise `max_tokens`.")
    return reply


def reply_text(data: Any) -> str | None:
    """The generated text in any of the three response formats. A separate thinking field is put back in front."""
    with suppress(KeyError, IndexError, TypeError, AttributeError):
        data = data[0] if isinstance(data, list) else data
        choice = data["choices"][0] if "choices" in data else {"text": data["generated_text"]}
        message = choice.get("message") or {"content": choice["text"]}
        text = message.get("content") or message.get("refusal") or ""
        if isinstance(text, list):
            text = "".join(part.get("text", "") for part in text)
        thought = message.get("reasoning_content") or message.get("reasoning")
        if isinstance(text, str):
            return f"<think>{thought}" if thought and not text else text
    return None


class EndpointSuspect:
    """Finds the model's name, the routes and the parameters that a server takes, as it asks."""

    def __init__(
        self,
        url: str,
        *,
        model: str | None = None,
        api_key: str | None = None,
        route: str | None = None,
        timeout: float = 60.0,
        retries: int = 3,
        max_tokens: int = REPLY_TOKENS,
    ) -> None:
        if route is not None and route not in _PATHS:
            raise EditMarkError(f"route is {route!r}. Use one of {', '.join(_PATHS)}, or leave it out.")
        require_int("max_tokens", max_tokens, 1, 100_000)
        self._url, self._server = parse_url(url), Server(api_key, timeout, retries)
        base = re.sub(r"(/chat/completions|/completions|/generate|/models)?/*$", "", self._url.path)
        self._bases = [base] if base.endswith("/v1") else [base + "/v1", base]
        self._model, self._limit, self._listed = model, max_tokens, model is not None
        self.ways = (route,) if route else tuple(_PATHS)
        self.revision: str | None = None
        self._names: list[str] = []
        self._listing_failure = ""
        self._down: EditMarkError | None = None

    @property
    def name(self) -> str:
        # A URL's user name, password and query may be credentials.
        public = self._url.copy_with(userinfo=b"", query=None, fragment=None)
        return f"{public} (model {self._model})" if self._model else str(public)

    def _send(self, path: str, body: dict[str, Any] | None = None) -> Response:
        return self._server.send(self._url.copy_with(path=path or "/"), body)

    def _find_model(self) -> None:
        self._listed = True
        for base in self._bases:
            try:
                listing = self._send(base + "/models").json()
            except EditMarkError as error:  # Only asking shows whether the other routes fail too.
                self._listing_failure = str(error)
                return
            with suppress(KeyError, TypeError):
                self._names = [str(entry["id"]) for entry in listing["data"]]
                self._bases, self._model = [base], self._names[0] if len(self._names) == 1 else None
                return

    def ask_all(self, questions: Sequence[Question], way: str) -> list[Reply] | None:
        if not self._listed:
            self._find_model()
        if self._down:
            return [self._down] * len(questions)
        root = self._bases[-1].removesuffix("/v1")
        paths = [root + "/generate", root] if way == "tgi" else [base + _PATHS[way] for base in self._bases]
        for path in paths:
            complete = partial(self._complete, way, path, set())
            # A harmless prompt finds the route, so no secret question goes to a path that isn't an API.
            try:
                complete("Hello", 1)
            except _NoRouteError:
                continue
            except EditMarkError as error:
                # Two routes that fail alike mean the whole server, so the others needn't be waited for.
                self._down = error if str(error) == self._listing_failure else None
                return [error] * len(questions)
            return side_by_side(partial(whole_reply, complete, self._limit), questions)
        return None

    def _complete(self, way: str, path: str, dropped: set[str], prompt: str, limit: int) -> str:
        while True:
            body, optional = self._body(way, prompt, limit, dropped)
            response = self._send(path, body)
            if response.status not in (400, 422) or not optional:
                break
            named = {name for name in optional if re.search(rf"\b{name}\b", response.text)}
            if not named and _NO_TEMPLATE.search(response.text):
                break
            # Drop the penalties first, then what the server names, then one field at a time.
            dropped |= optional & {*_NEUTRAL} & named or optional & {*_NEUTRAL} or named or {max(optional)}
        text = reply_text(response.json()) if response.status == 200 else None
        if text is None:
            raise self._failure(response)
        return text

    def _body(self, way: str, prompt: str, limit: int, dropped: set[str]) -> tuple[dict[str, Any], set[str]]:
        """A request, and the names of the fields that it could do without."""
        if way == "tgi":
            wanted: dict[str, Any] = {"max_new_tokens": limit, "do_sample": False, "return_full_text": False}
        else:
            length = "max_completion_tokens" if "max_tokens" in dropped else "max_tokens"
            wanted = {length: limit, "temperature": 0, **_NEUTRAL}
        options = {name: value for name, value in wanted.items() if name not in dropped}
        if way == "tgi":
            return {"inputs": prompt, "parameters": options}, set(options)
        asked = {"messages": [{"role": "user", "content": prompt}]} if way == "chat" else {"prompt": prompt}
        return ({"model": self._model} if self._model else {}) | asked | options, set(options)

    def _failure(self, response: Response) -> EditMarkError:
        """The body is never quoted: it may echo a question or the API key."""
        status = response.status
        if status in (401, 403):
            return EditMarkError(f"The server refuses access (HTTP {status}). Give its API key with `api_key`.")
        if status in (400, 404, 422) and re.search(r"\bmodel\b", response.text, re.I) and response.json():
            if not _NO_TEMPLATE.search(response.text):
                offered = f" It lists: {', '.join(self._names[:10])[:400]}." if self._names else ""
                return EditMarkError(f"The server wants a model's name (HTTP {status}). Give `model`.{offered}")
        if status in (200, 400, 404, 405, 415, 422, 501):
            what = "something other than a completion, such as an HTML page" if status == 200 else f"HTTP {status}"
            return _NoRouteError(f"The server answered with {what}. Check the URL.")
        return EditMarkError(f"The server answered with HTTP {status}. Check the server, and try again.")


def verify_endpoint(
    url: str,
    key: KeyLike,
    *,
    model: str | None = None,
    api_key: str | None = None,
    route: str | None = None,
    samples: int = 1,
    timeout: float = 60.0,
    retries: int = 3,
    max_tokens: int = REPLY_TOKENS,
    alpha: float = DEFAULT_ALPHA,
) -> Verdict:
    """Verify the model behind a server. Asking shows the server these questions, and its owner may log them.

    Args:
        url: The API's base URL, such as `http://127.0.0.1:8000/v1`.
        model: The model's name, needed only if the server offers several.
        api_key: The only credential sent. Your Hugging Face token never is.
        route: `"chat"`, `"completions"` or `"tgi"`. By default each is tried.
        samples: Ask each question this often and merge the replies, for a server that samples.
        timeout: Seconds for one whole request.
        retries: Further tries after a rate limit, a server error or a broken connection.
        max_tokens: The longest reply asked for. A model that is still thinking is given 4,096.
    """
    key = resolve(key)
    suspect = EndpointSuspect(
        url, model=model, api_key=api_key, route=route, timeout=timeout, retries=retries, max_tokens=max_tokens
    )
    return verify(suspect, key, samples=samples, alpha=alpha)
