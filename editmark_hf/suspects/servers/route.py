"""One API route to one model: finding the settings that the server accepts, and sending requests through it."""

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
    """The model is of a kind that writes no text, such as an embedding model."""


class NoAccessError(NoRouteError):
    rank = 1


class NoModelError(NoRouteError):
    rank = 2


def _names_field(text: str, name: str) -> bool:
    return bool(re.search(rf"\b{name}\b", text))


def _error_code(error: Any) -> Any:
    return error.get("code") if isinstance(error, dict) else None


def _repeats_rejection(error: Any, rejection: Response) -> bool:
    """Say whether an error inside HTTP 200 is the rejection that the request got before it asked for a stream.

    A server such as SGLang starts a stream before it looks at the request.
    """
    rejected = rejection.json()
    return _error_code(error) in _REJECTED or (isinstance(rejected, dict) and rejected.get("error") == error)


@dataclass(repr=False)
class Route:
    send: Send
    name: str
    dialect: Dialect
    path: str
    model: str | None
    headers: dict[str, str]
    retries: int
    better: str | None = None  # A dialect to prefer on this server.
    answered_by: str | None = None  # The server's name for the model that replied.
    samples: bool = False
    _dropped: set[str] = field(default_factory=set)
    _stream: bool = False

    def settings(self, limit: int) -> Fields:
        settings = self.dialect.settings(limit, self._dropped) | dict(self.dialect.sampling if self.samples else {})
        return {name: value for name, value in settings.items() if name not in self._dropped}

    def _request(self, prompt: str, limit: int, body: Fields | None = None) -> tuple[Response, Completion | None]:
        """Send a request, with retries. Return the response, and its completion if it holds one."""
        body = (body or self.dialect.body(prompt, self.settings(limit))) | ({"stream": True} if self._stream else {})
        body = ({"model": self.model} if self.model and self.dialect.names_model else {}) | body
        headers = self.headers | ({"Accept": "text/event-stream, */*"} if self._stream else {})

        def once() -> tuple[Response, Completion | None]:
            response = self.send(self.path, body, headers)
            if response.status == 400 and _SPENT.search(response.text):
                return response, Completion(cut=True)
            result = completion.parse(response.text, limit) if response.status == 200 else None
            if result and not result.text and (code := _error_code(result.error)) in tuple(RETRIED):
                raise TransientError(f"The server reported error {code} inside HTTP 200.")
            return response, result

        return with_retries(once, self.retries)

    def _adapt_to_rejection(self, response: Response) -> bool:
        """Switch to streaming, or drop settings, as a rejection suggests. Return False if nothing is left to change."""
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
            self._stream = True
            self._dropped = set()
        else:
            return False
        return True

    def greet(self) -> None:
        """Find working settings with a harmless prompt, so that no secret question goes to a path that is no API."""
        rejection = None
        while True:
            response, result = self._request("Hello", _GREETING_TOKENS)
            if result and (not result.error or result.failure == completion.FILTERED):
                self.better = self.dialect.better(response.text)
                self.answered_by = result.model
                return
            if self._stream and rejection and result and _repeats_rejection(result.error, rejection):
                raise self._failure(rejection)
            rejection = response if response.status in _REJECTED else None
            if not self._adapt_to_rejection(response):
                break
        if result and not _NO_ENDPOINT.search(str(result.error)):
            raise EditMarkError(completion.FAILED)
        raise self._failure(response)

    def sampling(self) -> "Route":
        """Return the same route, with as many of the settings for unrestricted sampling as the server accepts."""
        route = replace(self, samples=True, _dropped={*self._dropped} - {"temperature"})
        route.greet()
        return route

    def complete(self, prompt: str, limit: int) -> Completion:
        """Return the completion of a prompt in up to `limit` tokens, or raise an error that says why there is none."""
        response, result = self._request(prompt, limit)
        too_long = bool(TOO_LONG.search(str(result.error or "") if result else response.text))
        if result and not too_long:
            return result
        if too_long:
            raise TooLongError("The question doesn't fit into the server's context. Get the model's weights.")
        if response.status in (401, 403, *_REJECTED):
            kind = RejectedError if response.status in _REJECTED else ForbiddenError
            raise kind(
                f"The server took a greeting, but not the question (HTTP {response.status}). It may filter them."
            )
        raise self._failure(response)

    def complete_with_logprobs(self, prompt: str, limit: int) -> Completion:
        """Do as `complete` does, and add each position's top logprobs if the server shows them for this prompt."""
        if answer := self._request_logprobs(prompt, "", limit, self.top_logprobs):
            response, result = answer
            if result and not result.error:
                found = logprobs.parse_logprobs(completion.response_events(response.text), limit)
                return replace(result, positions=found)
        return self.complete(prompt, limit)

    def _request_logprobs(
        self, prompt: str, start: str, limit: int, top_logprobs: int
    ) -> tuple[Response, Completion | None] | None:
        body = self.dialect.scoring(prompt, start, self.settings(limit), top_logprobs)
        return self._request(prompt, limit, body) if body else None

    @cached_property
    def top_logprobs(self) -> int:
        """How many top logprobs the server shows at a position, as a harmless prompt finds. It is often 0."""
        for top_logprobs in _TOP_LOGPROBS:
            with suppress(EditMarkError):
                if not (answer := self._request_logprobs("Hello", "", _GREETING_TOKENS, top_logprobs)):
                    break
                if answer[0].status == 200:
                    return top_logprobs if logprobs.parse_logprobs(completion.response_events(answer[0].text)) else 0
                if answer[0].status in _REJECTED:
                    continue
            break
        return 0

    def logprobs_along(self, prompt: str, start: str, limit: int) -> list[logprobs.Position]:
        """Return the top logprobs along the greedy reply from its `start`.

        A chat route that can't continue one gives none.
        """
        answer = self._request_logprobs(prompt, start, limit, self.top_logprobs)
        assert answer is not None
        response, result = answer
        if start and self.dialect.chat and response.status in _REJECTED:
            return []
        found = logprobs.parse_logprobs(completion.response_events(response.text))
        if result is None or result.failure or (result.text and not found and not start):
            cause = (result and result.failure) or f"It may filter them (HTTP {response.status})."
            raise EditMarkError(f"The server gives log-probabilities for a greeting, but not for the question. {cause}")
        return found

    def _failure(self, response: Response) -> EditMarkError:
        """Return the error for a response that is no completion.

        Its body isn't quoted: it may echo a question or API key.
        """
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
