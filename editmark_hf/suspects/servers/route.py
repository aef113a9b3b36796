"""One route to one model: finding the settings that it takes, and asking through it."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ...errors import EditMarkError
from . import completion, logprobs
from .asking import ForbiddenError, RejectedError, TooLongError
from .completion import Completion
from .dialects import Dialect, Fields
from .transport import RETRIED, TOO_LONG, Response, TransientError, with_retries

Send = Callable[[str, Fields | None, dict[str, str]], Response]

_GREETING_TOKENS = 16
_TOP_LOGPROBS = (20, 5)  # The usual limits.
_REJECTED = (400, 406, 413, 422)
_ABSENT = (200, 404, 405, 415, 501, *_REJECTED)
_UNFIT = re.compile(r"chat.?template|(not|only|is) a chat model|not support|embedding", re.I)
_NOT_GENERATIVE = re.compile(r"embedding|not support (chat|generat|complet)", re.I)
_NO_ENDPOINT = re.compile(r"(unexpected|unknown|invalid|no such) (endpoint|route|path|url)|^not.found$", re.I)
_SPENT = re.compile(r"output limit was reached", re.I)  # OpenAI's HTTP 400 for reasoning that used up the budget.


class NoRouteError(EditMarkError):
    """The server doesn't offer this route. Of several, the one with the highest `rank` says most about why."""

    rank = 0


class NotGenerativeError(NoRouteError):
    """The model is of a kind that writes no text."""


class NoAccessError(NoRouteError):
    rank = 1


class NoModelError(NoRouteError):
    rank = 2


def _names_field(text: str, name: str) -> bool:
    return bool(re.search(rf"\b{name}\b", text))


def _code(error: Any) -> Any:
    return error.get("code") if isinstance(error, dict) else None


@dataclass(repr=False)
class Route:
    send: Send
    name: str
    dialect: Dialect
    path: str
    model: str | None
    headers: dict[str, str]
    retries: int
    better: str | None = None
    answered_by: str | None = None
    samples: bool = False
    _dropped: set[str] = field(default_factory=set)
    _stream: bool = False

    def settings(self, limit: int) -> Fields:
        settings = self.dialect.settings(limit, self._dropped) | dict(self.dialect.sampling if self.samples else {})
        return {name: value for name, value in settings.items() if name not in self._dropped}

    def _request(self, prompt: str, limit: int, body: Fields | None = None) -> tuple[Response, Completion | None]:
        body = (body or self.dialect.body(prompt, self.settings(limit))) | ({"stream": True} if self._stream else {})
        body = ({"model": self.model} if self.model and self.dialect.names_model else {}) | body
        headers = self.headers | ({"Accept": "text/event-stream, */*"} if self._stream else {})

        def once() -> tuple[Response, Completion | None]:
            response = self.send(self.path, body, headers)
            if response.status == 400 and _SPENT.search(response.text):
                return response, Completion(cut=True)
            said = completion.parse(response.text, limit) if response.status == 200 else None
            if said and not said.text and (code := _code(said.error)) in tuple(RETRIED):
                raise TransientError(f"The server reported error {code} inside HTTP 200.")
            return response, said

        return with_retries(once, self.retries)

    def _give_way(self, response: Response) -> bool:
        """Change the request as a rejection suggests. False if nothing is left to change."""
        if not self._stream and re.search(r"\bstream", response.text, re.I) and response.status not in (401, 404):
            self._stream = response.json() is not None or response.status != 200
            if self._stream:
                return True
        if response.status not in _REJECTED:
            return False
        optional = {*self.settings(1)} - {*self.dialect.needed}
        named = {name for name in optional if _names_field(response.text, name)}
        if not named and _UNFIT.search(response.text):
            return False
        # What the server names, unless it echoes the whole request. Then the expendable, then one field at a time.
        groups = (optional.intersection(group) for group in self.dialect.expendable)
        drop = named if named and named != optional else next(filter(None, groups), {*sorted(optional)[-1:]})
        if drop:
            self._dropped |= drop
        elif not self._stream:
            self._stream, self._dropped = True, set()
        else:
            return False
        return True

    def greet(self) -> None:
        """Settle the settings with a harmless prompt, so that no secret question goes to a path that isn't an API."""
        while True:
            response, said = self._request("Hello", _GREETING_TOKENS)
            if said and (not said.error or said.failure == completion.FILTERED):
                self.better, self.answered_by = self.dialect.better(response.text), said.model
                return
            if not self._give_way(response):
                break
        if said and not _NO_ENDPOINT.search(str(said.error)):
            raise EditMarkError(completion.FAILED)
        raise self._failure(response)

    def sampling(self) -> "Route":
        """The same route, with as many of the settings for free sampling as the server takes."""
        route = replace(self, samples=True, _dropped={*self._dropped} - {"temperature"})
        route.greet()
        return route

    def complete(self, prompt: str, limit: int) -> Completion:
        response, said = self._request(prompt, limit)
        too_long = bool(TOO_LONG.search(str(said.error or "") if said else response.text))
        if said and not too_long:
            return said
        if too_long:
            raise TooLongError("The question doesn't fit into the server's context. Get the model's weights.")
        if response.status in (401, 403, *_REJECTED):
            kind = RejectedError if response.status in _REJECTED else ForbiddenError
            raise kind(
                f"The server took a greeting, but not the question (HTTP {response.status}). It may filter them."
            )
        raise self._failure(response)

    def _scored(self, prompt: str, start: str, limit: int, top: int) -> tuple[Response, Completion | None] | None:
        body = self.dialect.scoring(prompt, start, self.settings(limit), top)
        return self._request(prompt, limit, body) if body else None

    @cached_property
    def top(self) -> int:
        """How many of the likeliest tokens the server shows at a position, as a harmless prompt finds. Often none."""
        for top in _TOP_LOGPROBS:
            with suppress(EditMarkError):
                if not (answer := self._scored("Hello", "", _GREETING_TOKENS, top)):
                    break
                if answer[0].status == 200:
                    return top * bool(logprobs.parse_logprobs(completion.response_events(answer[0].text)))
                if answer[0].status in _REJECTED:
                    continue
            break
        return 0

    def positions(self, prompt: str, start: str, limit: int) -> list[logprobs.Position]:
        """Along the greedy reply, from its `start` on. A chat route that can't go on from one shows nothing there."""
        answer = self._scored(prompt, start, limit, self.top)
        assert answer is not None
        response, said = answer
        if start and self.dialect.chat and response.status in _REJECTED:
            return []
        found = logprobs.parse_logprobs(completion.response_events(response.text))
        if said is None or said.failure or (said.text and not found and not start):
            cause = (said and said.failure) or f"It may filter them (HTTP {response.status})."
            raise EditMarkError(f"The server gives log-probabilities for a greeting, but not for the question. {cause}")
        return found

    def _failure(self, response: Response) -> EditMarkError:
        """The body is never quoted: it may echo a question or the API key."""
        status = response.status
        if status in (401, 403):
            return NoAccessError(f"The server refuses access (HTTP {status}). Give its API key with `api_key`.")
        if status not in _ABSENT:
            return EditMarkError(f"The server answered with HTTP {status}. Check the server, and try again.")
        if response.json() and _UNFIT.search(response.text):
            kind = NotGenerativeError if _NOT_GENERATIVE.search(response.text) else NoRouteError
            return kind(f"The server can't make this model write text (HTTP {status}). Check `model`.")
        if response.json() and re.search(r"\bmodel\b", response.text, re.I) and status in (400, 404, 422):
            if self.model:
                return NoModelError(f"The server doesn't serve this model's name (HTTP {status}). Check `model`.")
            return NoModelError(f"The server wants a model's name (HTTP {status}). Give `model`.")
        what = "something other than a completion, such as an HTML page" if status == 200 else f"HTTP {status}"
        return NoRouteError(
            f"It answers on no known route, only with {what}. Give the API's base URL, such as http://127.0.0.1:8000/v1."
        )
