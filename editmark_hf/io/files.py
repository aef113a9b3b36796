"""Checking users' paths, and writing files and folders whole or not at all."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timezone
from pathlib import Path

from ..errors import EditMarkError

PathLike = str | os.PathLike[str]


def user_path(path: PathLike) -> Path:
    """Expand `~` in a path that a user gave, and refuse one that no file could have."""
    expanded = os.path.expanduser(path)
    if expanded.startswith("~") and "/" in expanded and not os.path.lexists(expanded.partition("/")[0]):
        raise EditMarkError(f"The path {path} starts in the home of a user who doesn't exist. Check the path.")
    try:
        os.stat(expanded)
    except ValueError:
        raise EditMarkError(f"The path {expanded[:200]!r} holds a character that no path can. Type it again.") from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.ELOOP):
            raise EditMarkError(f"Cannot use the path {expanded[:200]}: {error.strerror}. Check the path.") from None
    return Path(expanded)


def is_stream(path: Path) -> bool:
    """Say whether a path is a pipe, a socket or a device, which may block and can't be read twice."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def require_no_stream(path: Path, remedy: str) -> None:
    if is_stream(path):
        raise EditMarkError(f"{path} is a pipe or a device, and not a regular file. {remedy}")


def write_file(path: PathLike, data: bytes, *, replace: bool = True, private: bool = True) -> Path:
    """Write `data` atomically and durably, readable by the owner alone if it is `private`.

    With `replace=False`, an existing file raises `FileExistsError` and stays as it is.
    """
    target = user_path(path)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = str(target.parent / f".editmark-{secrets.token_hex(8)}")
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0)
        handle = os.open(draft, flags, 0o600 if private else 0o666)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            (os.replace if replace else _link_new)(draft, target)
            _sync_folder(target.parent)
        finally:
            Path(draft).unlink(missing_ok=True)
    except OSError as error:
        if not replace and isinstance(error, FileExistsError) and target.exists():
            raise
        raise EditMarkError(f"Cannot write {target}: {error.strerror}. Choose a writable place with room.") from None
    return target


def _link_new(draft: str, target: Path) -> None:
    """Give a finished draft its name, or raise `FileExistsError` if the name is taken."""
    try:
        os.link(draft, target)
    except FileExistsError:
        raise
    except OSError:  # No hard links on this file system: claim the name, then fill it.
        os.close(os.open(target, os.O_CREAT | os.O_EXCL, 0o600))
        os.replace(draft, target)


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


@contextmanager
def new_folder(path: PathLike) -> Iterator[Path]:
    """Yield a draft folder that becomes `path` only if the block succeeds."""
    target = user_path(path).resolve()
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise EditMarkError(f"{path} already exists, and is never written over. Name a new output folder.")
    draft = target.with_name(f".{target.name}.partial-{secrets.token_hex(4)}")
    try:
        draft.mkdir(parents=True)
        yield draft
        if target.exists():
            target.rmdir()
        draft.rename(target)
    except OSError as error:
        raise EditMarkError(f"Cannot write {path}: {error.strerror}. Choose a writable place with room.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def require_folder(path: Path) -> None:
    """Check that a folder could be written into, so that long work fails before it starts."""
    folder = user_path(path).absolute()
    existing = next(place for place in (folder, *folder.parents) if os.path.exists(place))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise EditMarkError(f"Cannot write into {path}: {existing} is not a writable folder. Choose another place.")


def link_or_copy(source: Path, target: Path) -> None:
    """Make a symbolic link to a file, or copy the file where links aren't allowed."""
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        target.symlink_to(source)
    except OSError:
        shutil.copyfile(source, target)


def file_digests(folder: Path, names: Iterable[str]) -> dict[str, str]:
    """Return the SHA-256 of each named file. Several are read at once."""

    def hash_file(name: str) -> tuple[str, str]:
        digest = hashlib.sha256()
        try:
            with (folder / name).open("rb") as file:
                while block := file.read(1 << 22):
                    digest.update(block)
        except OSError as error:
            raise EditMarkError(f"Cannot read {folder / name}: {error.strerror}. Check the file.") from None
        return name, digest.hexdigest()

    with ThreadPoolExecutor(8) as pool:
        return dict(pool.map(hash_file, sorted({*names})))


def timestamp() -> str:
    """Return the current UTC time in ISO 8601."""
    return datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")
