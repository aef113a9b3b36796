"""Asking the server at a URL, in whichever dialects it speaks."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from ...config import require_int
from ...errors import EditMarkError
from ...scheme.generator import Question
from ..interface import Reply
from .asking import side_by_side, whole_reply
from .dialect import Dialect
from .options import REPLY_TOKENS, ServerOptions
from .routes import ROUTES, reply_text
from .transport import Response, Server, parse_url

_NO_TEMPLATE = re.compile(r"chat.?template|not a chat model|only a chat model|is a chat model|not support", re.I)


class _NoRouteError(EditMarkError):
    """The server doesn't offer this way of asking."""


class EndpointSuspect:
    """Finds the model's name, the routes and the parameters that a server takes, as it asks."""

    def __init__(self, url: str, options: ServerOptions) -> None:
        route, limit = options.route, REPLY_TOKENS if options.max_tokens is None else options.max_tokens
        if route is not None and route not in ROUTES:
            raise EditMarkError(f"route is {route!r}. Use one of {', '.join(ROUTES)}, or leave it out.")
        require_int("max_tokens", limit, 1, 100_000)
        self._url, self._server = parse_url(url), Server(options.api_key, options.timeout, options.retries)
        endings = "|".join(re.escape(dialect.path) for dialect in ROUTES.values())
        base = re.sub(rf"({endings}|/models)?/*$", "", self._url.path)
        self._bases = [base] if base.endswith("/v1") else [base + "/v1", base]
        self._model, self._limit, self._listed = options.model, limit, options.model is not None
        self.ways = (route,) if route else tuple(ROUTES)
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
        for path in ROUTES[way].paths(self._bases):
            complete = partial(self._complete, ROUTES[way], path, set())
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

    def _complete(self, dialect: Dialect, path: str, dropped: set[str], prompt: str, limit: int) -> str:
        while True:
            settings = {name: value for name, value in dialect.settings(limit, dropped).items() if name not in dropped}
            response, optional = self._send(path, dialect.body(self._model, prompt, settings)), set(settings)
            if response.status not in (400, 422) or not optional:
                break
            named = {name for name in optional if re.search(rf"\b{name}\b", response.text)}
            if not named and _NO_TEMPLATE.search(response.text):
                break
            # Drop the expendable settings first, then what the server names, then one field at a time.
            expendable = optional & dialect.expendable
            dropped |= expendable & named or expendable or named or {max(optional)}
        text = reply_text(response.json()) if response.status == 200 else None
        if text is None:
            raise self._failure(response)
        return text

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
