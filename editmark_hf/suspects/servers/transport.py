"""HTTP to a server that may be hostile: bounded in time and size, with no credentials but the ones given."""

import json
import re
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Thread
from time import monotonic, sleep
from typing import Any, TypeVar

import httpx2 as httpx

from ...config import require_int, require_number
from ...errors import EditMarkError
from ...io.retry import retry_delay

T = TypeVar("T")
Body = dict[str, Any] | bytes | None  # JSON, raw bytes, or nothing.

MAX_BODY_BYTES = 1 << 20
MAX_STREAM_BYTES = 16 << 20  # Each token comes in an event of its own.
_MAX_WAIT = 60.0
_REDIRECTS = 3
RETRIED = {408, 425, 429, 500, 502, 503, 504, 529}
TOO_LONG = re.compile(r"context.(length|size|window)|max_\w*(tokens|len)|too (long|large|many tokens)", re.I)


@dataclass(frozen=True, repr=False)
class Response:
    status: int
    text: str
    location: str | None = None
    data: bytes = b""  # The body as it came.

    def json(self) -> Any:
        """Return the parsed body, or None if it isn't JSON."""
        try:
            return json.loads(self.text)
        except (ValueError, RecursionError):
            return None


class TransientError(EditMarkError):
    """A failure that another try may not meet."""

    retry_after: str | None = None

    @classmethod
    def of(cls, status: int, retry_after: str | None) -> "TransientError":
        error = cls(f"The server answered with {'a rate limit, ' if status == 429 else ''}HTTP {status}.")
        error.retry_after = retry_after
        return error


def parse_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, TypeError):
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host:
            return parsed
    raise EditMarkError("The server's URL must start with http:// or https://, as in http://127.0.0.1:8000/v1.")


def with_retries(call: Callable[[], T], retries: int) -> T:
    """Call again after each `TransientError`, up to `retries` times, waiting as the server asks."""
    attempt = 0
    while True:
        try:
            return call()
        except TransientError as error:
            delay = retry_delay(error.retry_after, attempt)
            if delay > _MAX_WAIT:
                raise EditMarkError(f"{error} It asks for a wait of {delay:.0f} s. Try again after that.") from None
            if attempt == retries:
                raise EditMarkError(f"{error} Tried {attempt + 1} times. Check the server, or try later.") from None
        sleep(delay)
        attempt += 1


@dataclass(repr=False)
class Server:
    api_key: str | None = None
    timeout: float = 60.0
    retries: int = 3
    _tls: Any = field(default_factory=httpx.create_ssl_context)

    def __post_init__(self) -> None:
        require_number("timeout", self.timeout, 0.01, 86_400)
        require_int("retries", self.retries, 0, 20)
        self.api_key = (self.api_key or "").strip()
        if not (self.api_key.isascii() and self.api_key.isprintable()):
            raise EditMarkError("The API key holds characters that no header can. Copy it again.")

    def send(self, url: httpx.URL, body: Body, headers: dict[str, str]) -> Response:
        """GET a URL, or POST `body` to it. Return any final response, and raise if transient failures persist."""
        return with_retries(lambda: self._follow(url, body, headers), self.retries)

    def _follow(self, url: httpx.URL, body: Body, headers: dict[str, str]) -> Response:
        """Make a request, following redirects only within the same host."""
        for _ in range(_REDIRECTS + 1):
            response = self._within_deadline(url, body, headers)
            if not response.location:
                return response
            try:
                target = url.join(response.location)
            except httpx.InvalidURL:
                break
            upgraded = (url.scheme, target.scheme, url.port, target.port) == ("http", "https", None, None)
            if target.host != url.host or (not upgraded and (target.scheme, target.port) != (url.scheme, url.port)):
                raise EditMarkError(
                    f"The server redirects to {target.scheme}://{target.netloc.decode()}. Nothing was sent there. "
                    "If you trust that host, give its URL."
                )
            url = target
        raise EditMarkError("The server's redirects lead nowhere. Give the API's own URL.")

    def _within_deadline(self, url: httpx.URL, body: Body, headers: dict[str, str]) -> Response:
        """Make one request within `timeout` in all.

        The client's own timeouts are per read, so a server could drip bytes.
        """
        future: Future[Response] = Future()

        def work() -> None:
            try:
                future.set_result(self._exchange(url, body, headers))
            except Exception as error:
                future.set_exception(error)

        worker = Thread(target=work, daemon=True)
        worker.start()
        worker.join(self.timeout)
        if not future.done():
            raise self._timeout_error()
        return future.result()

    def _timeout_error(self) -> EditMarkError:
        return EditMarkError(f"The server timed out after {self.timeout:g} s. If it is only slow, raise `timeout`.")

    def _exchange(self, url: httpx.URL, body: Body, headers: dict[str, str]) -> Response:
        """Send one request, and read its response up to the limit on its size."""
        headers = headers | {"Accept-Encoding": "identity"}  # The size cap means nothing for a compressed body.
        if self.api_key:
            headers["Authorization"] = f"Bearer {self.api_key}"
        deadline = monotonic() + self.timeout
        content: dict[str, Any] = {"content": body} if isinstance(body, bytes) else {"json": body}
        data = bytearray()
        try:
            with (
                httpx.Client(timeout=self.timeout, verify=self._tls) as client,
                client.stream("GET" if body is None else "POST", url, headers=headers, **content) as response,
            ):
                for chunk in response.iter_raw():
                    data += chunk
                    streamed = re.search("event-stream|ndjson", response.headers.get("content-type", ""))
                    cap = MAX_STREAM_BYTES if streamed or data.startswith((b"data:", b"event:")) else MAX_BODY_BYTES
                    if len(data) > cap:
                        raise EditMarkError(f"The server's reply is over {cap >> 20} MB, or endless. Check the URL.")
                    if monotonic() > deadline:
                        raise self._timeout_error()
        except httpx.TimeoutException:
            raise self._timeout_error() from None
        except httpx.HTTPError as error:
            cause = "cannot be reached" if isinstance(error, httpx.ConnectError) else "broke off its reply"
            raise TransientError(f"The server {cause} ({type(error).__name__}).") from None
        text = data.decode(errors="replace")
        if response.status_code in RETRIED and not (response.status_code == 500 and TOO_LONG.search(text)):
            raise TransientError.of(response.status_code, response.headers.get("retry-after"))
        location = response.headers.get("location") if response.is_redirect else None
        return Response(response.status_code, text, location, bytes(data))
