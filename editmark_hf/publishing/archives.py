"""Opening whatever wraps other files: archives, compressed streams and long runs of base64. All within limits."""

import base64
import binascii
import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

MAX_BYTES = 64 << 20  # Of one file, and of all that is unpacked from it.
MAX_MEMBERS = 10_000
MAX_DEPTH = 4

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x5d\0\0": lzma.open,
}
_ZLIB = (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")  # As in git's objects.
# Zstandard, LZ4, 7z, RAR, compress, Parquet, SQLite, git's packs, OpenSSL's and age's encryption, and compressed PDF.
_CLOSED = re.compile(
    rb"\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|7z\xbc\xaf|Rar!\x1a|\x1f\x9d|PAR1|SQLite format|PACK\0|Salted__|age-encryption"
    rb"|%PDF.*?/FlateDecode",
    re.S,
)
_CLOSED_SUFFIXES = (".br", ".gpg", ".pgp", ".enc")  # Their content has no mark of its own.
_BASE64_RUN = re.compile(rb"(?<![A-Za-z0-9+/])[A-Za-z0-9+/]{60,}(?:\r?\n[A-Za-z0-9+/]+)*")
_SHORTEST_RUN = 120


class UnreadableError(Exception):
    """A file's content can't all be seen."""


@dataclass
class Allowance:
    """What may still be unpacked from one file."""

    size: int = MAX_BYTES
    members: int = MAX_MEMBERS

    def read(self, stream: Any) -> bytes:
        data = bytes(stream.read(self.size + 1))
        self.size -= len(data)
        self.members -= 1
        if self.size < 0 or self.members < 0:
            raise UnreadableError
        return data


def _is_zip(data: bytes) -> bool:
    return zipfile.is_zipfile(io.BytesIO(data)) or data.startswith(b"PK\x03\x04")


def _unpack(data: bytes, allowance: Allowance) -> Iterator[tuple[str, bytes]]:
    if opener := next((opener for magic, opener in _STREAMS.items() if data.startswith(magic)), None):
        yield "", allowance.read(opener(io.BytesIO(data)))
    elif data[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(data), ignore_zeros=True) as tar:
            for member in tar:
                yield member.name, allowance.read(tar.extractfile(member) if member.isfile() else io.BytesIO())
    elif _is_zip(data):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for info in archive.infolist():
                with archive.open(info) as stream:
                    yield info.filename, allowance.read(stream)
    elif data.startswith(_ZLIB):
        with suppress(zlib.error):  # Two bytes may be chance.
            yield "", allowance.read(io.BytesIO(zlib.decompressobj().decompress(data, allowance.size + 1)))


def members(name: str, data: bytes, allowance: Allowance) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file in an archive or a compressed stream. Any other file has none."""
    if _CLOSED.match(data) or name.lower().endswith(_CLOSED_SUFFIXES):
        raise UnreadableError
    try:
        yield from _unpack(data, allowance)
    except Exception as error:  # Each format has errors of its own for damage and for encryption.
        raise UnreadableError from error


def base64_runs(data: bytes) -> Iterator[bytes]:
    """Yield what each long run of base64 in a text stands for."""
    for run in _BASE64_RUN.finditer(data):
        if len(text := b"".join(run[0].split())) >= _SHORTEST_RUN:
            with suppress(binascii.Error):
                yield base64.b64decode(text[: len(text) - (len(text) % 4 == 1)] + b"==")
