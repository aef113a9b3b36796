"""Calling the Hub: obeying its rate limits, retrying, and turning its client's errors into ours."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import sleep
from typing import Literal, TypeVar

from huggingface_hub import constants
from huggingface_hub.errors import (
    DisabledRepoError,
    GatedRepoError,
    HfHubHTTPError,
    HFValidationError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from huggingface_hub.utils import build_hf_headers, parse_ratelimit_headers

from ...compat import hub_httpx
from ...errors import EditMarkError, first_line
from ...io.retry import RateLimitGate, retry_delay
from .deadline import HubTimeoutError, within_limits

_URL_QUERY = re.compile(r"(?<=\w)\?\w[^\s'\"]*")

Reason = Literal["gone", "gated", "disabled", "failed"]

EGRESS_SPENT = (
    "The Hub answered with HTTP 402, so your account's egress allowance is spent. Run it again once it isn't."
)


class HubError(EditMarkError):
    """The Hub didn't give what was asked for. `reason` says whether that is the repo's state, or a failure."""

    def __init__(self, text: str, reason: Reason = "failed") -> None:
        super().__init__(text)
        self.reason = reason


def disabled_error(repo_id: str) -> HubError:
    return HubError(f"The Hub has disabled {repo_id}, and serves none of its files. Look for another copy.", "disabled")


@contextmanager
def hub_errors(repo_id: str, job: str) -> Iterator[None]:
    """Raise the Hub client's errors as `HubError`. `job` is a verb for the message, such as "fetch"."""
    try:
        yield
    except HFValidationError:
        raise EditMarkError(f"{repo_id} is neither a folder nor a repo id like 'acme/model'. Check the name.") from None
    except RevisionNotFoundError:
        raise HubError(f"{repo_id} has no such revision. Check `revision`.", "gone") from None
    except DisabledRepoError:
        raise disabled_error(repo_id) from None
    except GatedRepoError:  # A kind of the next.
        raise HubError(
            f"{repo_id} is gated. Ask for access on its page, and log in with `hf auth login`.", "gated"
        ) from None
    except RepositoryNotFoundError:
        raise HubError(
            f"{repo_id} is not a folder, nor a repo that you can see. Check the name, or log in with `hf auth login`.",
            "gone",
        ) from None
    except (hub_httpx.HTTPError, OSError, RuntimeError, ValueError, KeyError) as error:
        status = error.response.status_code if isinstance(error, HfHubHTTPError) else None
        if status == 402 and job in ("read", "fetch"):
            raise HubError(EGRESS_SPENT) from None
        denied = status in (401, 403)
        remedy = "Check your token's rights" if denied else "Check the name and the connection, and run it again"
        cause = _URL_QUERY.sub("", first_line(error))  # That of a signed address gives access to the file.
        raise HubError(f"Cannot {job} {repo_id}: {cause}. {remedy}.") from error


T = TypeVar("T")

_LONGEST_WAIT = 600.0  # The Hub counts requests over five minutes.
_LIMITED_TRIES = 6
_FAILED_TRIES = 3
_MAX_TIMEOUTS = 4  # In a row, after which the rest of a job's requests aren't made.
_MAX_FAILED_CONNECTIONS = 32  # In a row too. Each takes less time than a timeout.
_USED_UP = "The Hub's rate limit is used up. Run it again later."
_TRANSIENT_STATUSES = (408, 500, 502, 503, 504)


def _seconds_until_reset(headers: Mapping[str, str]) -> int | None:
    """Return the seconds until a used-up quota returns, or None if some of it is left."""
    limit = parse_ratelimit_headers(headers)
    return limit.reset_in_seconds if limit and limit.remaining == 0 else None


def is_on_the_hub(url: str) -> bool:
    """Say whether an address has the Hub's own scheme, host and port."""
    ours, theirs = hub_httpx.URL(constants.ENDPOINT), hub_httpx.URL(url)
    return (ours.scheme, ours.host, ours.port) == (theirs.scheme, theirs.host, theirs.port)


def headers_for(url: str, token: str | bool | None) -> dict[str, str]:
    """Return a request's headers, which hold the user's token only if it goes to the Hub."""
    return build_hf_headers(token=token if is_on_the_hub(url) else False)


def note_rate_limit(gate: RateLimitGate, headers: Mapping[str, str]) -> None:
    """Close the gate if a response says that the quota is used up, so that the next request isn't refused."""
    if (seconds := _seconds_until_reset(headers)) is not None and seconds <= _LONGEST_WAIT:
        gate.close_for(seconds)


def call_with_retries(gate: RateLimitGate, request: Callable[[], T]) -> T:
    """Make a request once the gate is open, and retry after a rate limit or a transient failure.

    A job's threads share one gate, so a refusal of one makes all wait.
    """
    attempt = 0
    while True:
        attempt += 1
        if not gate.wait(_LONGEST_WAIT):
            raise HubError(_USED_UP)
        if gate.timeouts >= _MAX_TIMEOUTS:
            raise HubTimeoutError(f"the Hub timed out {_MAX_TIMEOUTS} times in a row")
        if gate.failed_connections >= _MAX_FAILED_CONNECTIONS:
            raise ConnectionError(f"{_MAX_FAILED_CONNECTIONS} requests in a row got no connection")
        try:
            result = within_limits(request)
        except HubTimeoutError:
            gate.timeouts += 1
            raise
        except hub_httpx.TransportError as error:
            if attempt >= _FAILED_TRIES:
                gate.failed_connections += isinstance(error, hub_httpx.ConnectError)
                raise
            if isinstance(error, hub_httpx.ConnectError):
                sleep(retry_delay(None, attempt - 1))
        except HfHubHTTPError as error:
            status = error.response.status_code
            headers = error.response.headers
            wait = _seconds_until_reset(headers) or retry_delay(headers.get("retry-after"), attempt - 1)
            if status == 429:
                gate.close_for(wait)
                if attempt >= _LIMITED_TRIES:
                    raise HubError(_USED_UP) from None
            elif status in _TRANSIENT_STATUSES and attempt < _FAILED_TRIES:
                sleep(min(wait, 8))
            else:
                raise
        else:
            gate.timeouts = gate.failed_connections = 0
            return result
