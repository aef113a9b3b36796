"""Reading part of a file, whether it lies on this machine or in a repo."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from huggingface_hub import hf_hub_url
from huggingface_hub.utils import build_hf_headers, get_session, hf_raise_for_status

from ...errors import EditMarkError
from ..source import Source
from .calls import call_with_retries, hub_errors, note_rate_limit
from .listing import ModelFiles, read_errors

_SKIPPED = 32 << 20  # Bytes to discard at most, from a server that sends the whole file for any range.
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
    def __init__(self, source: Source, name: str) -> None:
        self._source = source
        self.name = name

    def read(self, start: int, length: int) -> bytes:
        with hub_errors(os.fspath(self._source.name), "read"):
            return call_with_retries(self._source.gate, lambda: self._request(start, length))

    def _request(self, start: int, length: int) -> bytes:
        """Make one HTTP range request, and record the file's size."""
        source = self._source
        path = str(PurePosixPath(source.subfolder or "", self.name))
        url = hf_hub_url(os.fspath(source.name), path, revision=source.revision)
        asked = {"Range": f"bytes={start}-{start + length - 1}", "Accept-Encoding": "identity"}
        # The client drops the token when a redirect leads to another host.
        headers = build_hf_headers(token=source.token, headers=asked)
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
                raise EditMarkError("This Hub doesn't serve parts of files. Download the repo, and give its folder.")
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
    return _LocalFile(path, names[0]) if files.source is None or path.is_file() else _HubFile(files.source, names[0])
