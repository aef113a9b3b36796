"""Reading part of a file, whether it lies on this machine or in a repo."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from threading import Lock
from time import sleep
from urllib.parse import urljoin

from huggingface_hub import hf_hub_url
from huggingface_hub.errors import DisabledRepoError, HfHubHTTPError, RepositoryNotFoundError
from huggingface_hub.utils import get_session, hf_raise_for_status

from ..source import Source
from .calls import EGRESS_SPENT, HubError, call_with_retries, headers_for, hub_errors, is_on_the_hub, note_rate_limit
from .listing import ModelFiles, read_errors, repo_path

_SKIPPED = 32 << 20  # Bytes to discard at most, from a server that sends the whole file for any range.
_UNCOMPRESSED = {"Accept-Encoding": "identity"}
_REFUSED = (400, 401, 403, 410)  # How stores answer for a signature that has expired.
_MAX_REFUSALS = 3
_PAUSE = 0.1  # Seconds.
_MAX_REDIRECTS = 5
_CONTENT_RANGE = re.compile(r"bytes (\d{1,18})-\d+/(\d{1,18})")


class RangeFile(ABC):
    """A file that is read by byte ranges."""

    name: str
    size: int  # Known once anything has been read.

    @abstractmethod
    def read(self, start: int, length: int) -> bytes:
        """Return `length` bytes from `start`, or fewer if the file ends."""


class _LocalFile(RangeFile):
    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self.name = name

    def read(self, start: int, length: int) -> bytes:
        with read_errors(), self._path.open("rb") as file:
            self.size = os.fstat(file.fileno()).st_size
            file.seek(min(start, self.size))
            return file.read(length)


class _HubFile(RangeFile):
    """Is resolved once, and then read from its signed address. The Hub counts resolves, and not those reads."""

    def __init__(self, source: Source, name: str, url: str) -> None:
        self._source = source
        self._url = url
        self._lock = Lock()
        # A config is read whole at once, so resolving it first would only add a request.
        self._address = url if name.endswith(".json") else None
        self.name = name

    def read(self, start: int, length: int) -> bytes:
        gate = self._source.gate
        if gate.egress_spent:
            raise HubError(EGRESS_SPENT)
        with hub_errors(os.fspath(self._source.name), "read"):
            try:
                return self._read_from_address(start, length)
            except HfHubHTTPError as error:
                gate.egress_spent = gate.egress_spent or error.response.status_code == 402
                raise

    def _read_from_address(self, start: int, length: int) -> bytes:
        """Read a range. If the address is refused, try it once more in case that passes, and then get a new one."""
        address = expired = None
        refusals = 0
        while True:
            try:
                with self._lock:  # Of several threads that find it expired, one resolves it.
                    if self._address in (None, expired):
                        self._address = call_with_retries(self._source.gate, self._resolve)
                    address = str(self._address)
                return call_with_retries(self._source.gate, partial(self._request, address, start, length))
            except HfHubHTTPError as error:
                refusals += 1
                is_about_the_repo = isinstance(error, (RepositoryNotFoundError, DisabledRepoError))
                if is_about_the_repo or error.response.status_code not in _REFUSED or refusals > _MAX_REFUSALS:
                    raise
            expired = address if refusals == 2 else None
            if not expired:
                sleep(_PAUSE * refusals)

    def _resolve(self) -> str:
        """Return where the Hub redirects to, or its own address if it serves the file itself.

        No `Range` is sent, since the signature would be bound to it.
        """
        url = self._url
        for _ in range(_MAX_REDIRECTS):
            headers = headers_for(url, self._source.token) | _UNCOMPRESSED
            response = get_session().head(url, headers=headers, follow_redirects=False)
            if response.status_code in (405, 501):  # A mirror that takes no HEAD.
                return url
            hf_raise_for_status(response)
            note_rate_limit(self._source.gate, response.headers)
            if not response.has_redirect_location:
                return url
            url = urljoin(url, response.headers["location"])
            if not is_on_the_hub(url) or "x-linked-etag" in response.headers:
                return url
        raise ValueError("its redirects lead nowhere")

    def _request(self, url: str, start: int, length: int) -> bytes:
        """Make one HTTP range request, and record the file's size."""
        source = self._source
        headers = headers_for(url, source.token) | _UNCOMPRESSED | {"Range": f"bytes={start}-{start + length - 1}"}
        # The client drops the token when a redirect leads to another host.
        with get_session().stream("GET", url, headers=headers, follow_redirects=True) as response:
            if response.status_code == 416:  # The file ends before the range.
                self.size = getattr(self, "size", 0)
                return b""
            hf_raise_for_status(response)
            for step in (*response.history, response):
                note_rate_limit(source.gate, step.headers)
            given = _CONTENT_RANGE.fullmatch(response.headers.get("content-range", ""))
            skip = start - int(given[1]) if given else start
            if not 0 <= skip <= _SKIPPED:
                raise HubError("This Hub doesn't serve parts of files. Download the repo, and give its folder.")
            self.size = int(given[2] if given else response.headers.get("content-length", 1 << 60))
            data = bytearray()
            for chunk in response.iter_raw():
                data += chunk
                if len(data) > skip + length:
                    break
        return bytes(memoryview(data)[skip : skip + length])


class _JoinedFile(RangeFile):
    """A file that was cut into parts."""

    def __init__(self, parts: Sequence[RangeFile]) -> None:
        for part in parts:
            part.read(0, 1)
        self._parts = parts
        self.name = parts[0].name
        self.size = sum(part.size for part in parts)

    def read(self, start: int, length: int) -> bytes:
        data = b""
        for part in self._parts:
            if start < part.size and len(data) < length:
                data += part.read(max(0, start), length - len(data))
            start -= part.size
        return data


def open_ranges(files: ModelFiles, *names: str) -> RangeFile:
    """Open one file, or several laid end to end. One that is in the cache already is read from there."""
    if len(names) > 1:
        return _JoinedFile([open_ranges(files, name) for name in names])
    path = files.folder / names[0]
    if (source := files.source) is None or path.is_file():
        return _LocalFile(path, names[0])
    url = hf_hub_url(os.fspath(source.name), repo_path(source, names[0]), revision=source.revision)
    return files.opened.setdefault(url, _HubFile(source, names[0], url))
