"""How long to wait before asking a server again."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from email.utils import parsedate_to_datetime
from time import monotonic, sleep

from ..errors import warn

_WARN_AFTER_SECONDS = 20


def retry_delay(header: str | None, attempt: int) -> float:
    """Return the seconds to wait: what a Retry-After header says, or else an exponential back-off."""
    if header and header.strip().replace(".", "", 1).isdecimal():
        return float(header)
    with suppress(TypeError, ValueError):
        return max(0.0, (parsedate_to_datetime(header or "") - datetime.now(timezone.utc)).total_seconds())
    return float(min(0.5 * 2**attempt, 8))


@dataclass
class RateLimitGate:
    """Holds back several threads' requests until a rate limit has passed."""

    abandoned: bool = False
    timeouts: int = 0  # Of the latest requests, in a row.
    failed_connections: int = 0  # The same.
    egress_spent: bool = False  # Whether the account may download no more.
    _opens: float = 0.0

    def close_for(self, seconds: float) -> None:
        """Hold every request back for so many seconds."""
        if seconds > _WARN_AFTER_SECONDS and self._opens < monotonic():
            warn(f"The Hub's rate limit asks for a wait of {seconds:,.0f} s.")
        self._opens = max(self._opens, monotonic() + seconds)

    def wait(self, longest: float) -> bool:
        """Sleep until the gate opens. Return False if that takes over `longest` seconds, or the job is abandoned."""
        while 0 < (left := self._opens - monotonic()) <= longest and not self.abandoned:
            sleep(min(left, 0.5))
        return left <= 0 and not self.abandoned
