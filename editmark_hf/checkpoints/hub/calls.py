"""Calling the Hub: obeying its rate limits, retrying, and turning its client's errors into ours."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from time import sleep
from typing import TypeVar

from huggingface_hub.errors import (
    GatedRepoError,
    HfHubHTTPError,
    HFValidationError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from huggingface_hub.utils import parse_ratelimit_headers

from ...compat import hub_httpx
from ...errors import EditMarkError, first_line
from ...io.retry import RateLimitGate, retry_delay
from .deadline import HubTimeoutError, within_limits


@contextmanager
def hub_errors(repo_id: str, job: str) -> Iterator[None]:
    """Raise the Hub client's errors as `EditMarkError`. `job` is a verb for the message, such as "fetch"."""
    try:
        yield
    except HFValidationError:
        raise EditMarkError(f"{repo_id} is neither a folder nor a repo id like 'acme/model'. Check the name.") from None
    except RevisionNotFoundError:
        raise EditMarkError(f"{repo_id} has no such revision. Check `revision`.") from None
    except GatedRepoError:  # A kind of the next.
        raise EditMarkError(
            f"{repo_id} is gated. Ask for access on its page, and log in with `hf auth login` or give `token`."
        ) from None
    except RepositoryNotFoundError:
        raise EditMarkError(
            f"{repo_id} is not a folder, nor a repo that you can see. Check the name, or log in with `hf auth login`."
        ) from None
    except (hub_httpx.HTTPError, OSError, RuntimeError, ValueError, KeyError) as error:
        denied = isinstance(error, HfHubHTTPError) and error.response.status_code in (401, 403)
        remedy = "Check your token's rights" if denied else "Check the name and the connection, and run it again"
        raise EditMarkError(f"Cannot {job} {repo_id}: {first_line(error)}. {remedy}.") from error


T = TypeVar("T")

_LONGEST_WAIT = 600.0  # The Hub counts requests over five minutes.
_LIMITED_TRIES = 6
_FAILED_TRIES = 3
_MAX_TIMEOUTS = 4  # In a row, after which the rest of a job's requests aren't made.
_USED_UP = "The Hub's rate limit is used up. Run it again later."
_TRANSIENT_STATUSES = (408, 500, 502, 503, 504)


def _seconds_until_reset(headers: Mapping[str, str]) -> int | None:
    """Return the seconds until a used-up quota returns, or None if some of it is left."""
    limit = parse_ratelimit_headers(headers)
    return limit.reset_in_seconds if limit and limit.remaining == 0 else None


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
            raise EditMarkError(_USED_UP)
        if gate.timeouts >= _MAX_TIMEOUTS:
            raise HubTimeoutError(f"the Hub timed out {_MAX_TIMEOUTS} times in a row")
        try:
            result = within_limits(request)
        except HubTimeoutError:
            gate.timeouts += 1
            raise
        except (hub_httpx.ReadError, hub_httpx.ReadTimeout, hub_httpx.RemoteProtocolError):
            if attempt >= _FAILED_TRIES:
                raise
        except HfHubHTTPError as error:
            status = error.response.status_code
            headers = error.response.headers
            wait = _seconds_until_reset(headers) or retry_delay(headers.get("retry-after"), attempt - 1)
            if status == 429:
                gate.close_for(wait)
                if attempt >= _LIMITED_TRIES:
                    raise EditMarkError(_USED_UP) from None
            elif status in _TRANSIENT_STATUSES and attempt < _FAILED_TRIES:
                sleep(min(wait, 8))
            else:
                raise
        else:
            gate.timeouts = 0
            return result
