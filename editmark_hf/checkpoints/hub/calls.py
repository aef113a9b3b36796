"""Obeying the Hub's rate limits. The threads of one job share a gate, so that one's refusal makes all wait."""

from collections.abc import Callable, Mapping
from time import sleep
from typing import TypeVar

from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import parse_ratelimit_headers

from ...compat import hub_httpx
from ...errors import EditMarkError
from ...io.retry import Gate, retry_delay

T = TypeVar("T")

_LONGEST_WAIT = 600.0  # The Hub counts requests over five minutes.
_LIMITED_TRIES, _FAILED_TRIES = 6, 3
_USED_UP = "The Hub's rate limit is used up. Run it again later."
_PASSING = (408, 500, 502, 503, 504)


def _spent(headers: Mapping[str, str]) -> int | None:
    """The seconds until a quota that is used up returns."""
    limit = parse_ratelimit_headers(headers)
    return limit.reset_in_seconds if limit and limit.remaining == 0 else None


def heed(gate: Gate, headers: Mapping[str, str]) -> None:
    """Stop before the request that would be refused."""
    if (seconds := _spent(headers)) is not None and seconds <= _LONGEST_WAIT:
        gate.close_for(seconds)


def paced(gate: Gate, request: Callable[[], T]) -> T:
    """Make a request once the limit allows it, and again after a refusal or a passing failure."""
    attempt = 0
    while True:
        attempt += 1
        if not gate.wait(_LONGEST_WAIT):
            raise EditMarkError(_USED_UP)
        try:
            return request()
        except (hub_httpx.ReadError, hub_httpx.ReadTimeout, hub_httpx.RemoteProtocolError):
            if attempt >= _FAILED_TRIES:
                raise
        except HfHubHTTPError as error:
            status, headers = error.response.status_code, error.response.headers
            wait = _spent(headers) or retry_delay(headers.get("retry-after"), attempt - 1)
            if status == 429:
                gate.close_for(wait)
                if attempt >= _LIMITED_TRIES:
                    raise EditMarkError(_USED_UP) from None
            elif status in _PASSING and attempt < _FAILED_TRIES:
                sleep(min(wait, 8))
            else:
                raise
