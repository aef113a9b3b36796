"""Limits on how long a call of the Hub's client may take.

The client has no timeout by default, its optional one is per read, and it follows pages for as long as they come. So
each call runs in a thread that we can leave, and hooks on the client's shared session watch its requests. The hooks do
nothing to any other thread's requests.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextvars import ContextVar
from dataclasses import dataclass
from threading import Lock, Thread
from time import monotonic
from typing import Any, TypeVar

from huggingface_hub.utils import get_session

from ...compat import hub_httpx

T = TypeVar("T")

TIMEOUT = 20.0  # Seconds of silence.
_SLOWEST = 10_000  # Bytes a second. Each byte that arrives puts the deadline off by its share of a second.
_MAX_REQUESTS = 1000
_MAX_EMPTY_PAGES = 20
_MAX_LISTING_BYTES = 256 << 20
_EMPTY_PAGE_BYTES = 8
_TICK = 0.2


class HubTimeoutError(TimeoutError):
    """The Hub passed one of the limits. The text says which."""


@dataclass
class _Watch:
    """The state of one call. Its clock runs only while a request is open."""

    timeout: float
    max_requests: float
    deadline: float = math.inf
    requests: int = 0
    empty_pages: int = 0
    abandoned: bool = False

    def require_wanted(self) -> None:
        if self.abandoned:
            raise HubTimeoutError("the call was given up")


_watch: ContextVar[_Watch | None] = ContextVar("watch", default=None)
_hooks_lock = Lock()


class _WatchedStream(hub_httpx.SyncByteStream):  # type: ignore[misc]
    """A response's body, which puts off the deadline as it arrives."""

    def __init__(self, response: Any, watch: _Watch) -> None:
        self._stream = response.stream
        self._watch = watch
        self._is_page = "next" in response.links
        self._is_listing = response.request.url.path.startswith("/api/")
        self._broken = False

    def __iter__(self) -> Iterator[bytes]:
        watch = self._watch
        size = 0
        try:
            for chunk in self._stream:
                watch.require_wanted()
                watch.deadline = min(watch.deadline + len(chunk) / _SLOWEST, monotonic() + watch.timeout)
                size += len(chunk)
                if self._is_listing and size > _MAX_LISTING_BYTES:
                    raise HubTimeoutError(f"its answer is over {_MAX_LISTING_BYTES >> 20} MB, or endless")
                yield chunk
        except hub_httpx.TransportError:
            self._broken = True
            raise
        if self._is_page:
            watch.empty_pages = watch.empty_pages + 1 if size <= _EMPTY_PAGE_BYTES else 0

    def close(self) -> None:
        if not self._broken:  # The client's retries share the time that is left.
            self._watch.deadline = math.inf
        self._stream.close()


def _on_request(request: Any) -> None:
    if (watch := _watch.get()) is None:
        return
    watch.require_wanted()
    watch.requests += 1
    if watch.empty_pages >= _MAX_EMPTY_PAGES:
        raise HubTimeoutError(f"it sent {_MAX_EMPTY_PAGES} empty pages in a row, and offers more")
    if watch.requests > watch.max_requests:
        raise HubTimeoutError(f"it sent {watch.max_requests:,} pages, and offers more")
    allowed = watch.timeout + int(request.headers.get("content-length", 0)) / _SLOWEST
    watch.deadline = min(watch.deadline, monotonic() + allowed)
    # So that a thread that we have left ends too.
    given = request.extensions.get("timeout", {})
    request.extensions["timeout"] = {
        step: given.get(step) or watch.timeout + 1 for step in ("connect", "read", "write", "pool")
    }


def _on_response(response: Any) -> None:
    if watch := _watch.get():
        response.stream = _WatchedStream(response, watch)


def _add_hooks() -> None:
    """Hook the shared session. The client replaces it after a failed connection, so this is repeated."""
    with _hooks_lock:
        hooks = get_session().event_hooks
        for event, hook in (("request", _on_request), ("response", _on_response)):
            if hook not in hooks[event]:
                hooks[event].append(hook)


def within_limits(call: Callable[[], T], timeout: float | None = None, *, max_requests: float = _MAX_REQUESTS) -> T:
    """Run a call of the Hub's client. Raise `HubTimeoutError` if the Hub is silent, trickles or never ends."""
    watch = _Watch(timeout or TIMEOUT, max_requests)
    future: Future[T] = Future()

    def work() -> None:
        _watch.set(watch)
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    _add_hooks()
    Thread(target=work, daemon=True).start()
    try:
        while not wait([future], _TICK).done:
            _add_hooks()
            if monotonic() > watch.deadline:
                raise HubTimeoutError(
                    f"it timed out: for {watch.timeout:g} s it was silent, or sent under {_SLOWEST // 1000} kB a second"
                )
    finally:
        watch.abandoned = True
    return future.result()
