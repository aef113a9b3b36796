"""The one rule for which of a folder's other files go out with its weights, in `embed`, `export` and a publish.

A file is judged by its content. It goes if all of it could be read, and it holds neither a secret nor the weights.
"""

import os
import posixpath
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from fnmatch import fnmatchcase
from pathlib import Path

import safetensors.torch
from torch import Tensor

from ..checkpoints import unmarked_copies
from ..checkpoints.formats import tensor_files
from ..checkpoints.formats.discovery import INDEX, defining_files, index_files
from ..checkpoints.formats.inventory import format_of
from ..checkpoints.hub.listing import ModelFiles, read_errors
from ..errors import EditMarkError, warn
from ..io.display import join_names, one_line
from ..scheme.registrations import TOKEN_FILE
from . import archives, commitment
from .archives import MAX_BYTES, Allowance, UnreadableError
from .leaks import GENERATED, LeakScanner

_SHOWN = (".gitattributes", ".eval_results")  # The hidden names that the Hub reads.
_TOKENIZER = re.compile(r"(.*/)?[^/]*(tokenizer|spiece|sentencepiece)[^/]*\.model[^/]*")
_MEDIA = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8|RIFF|OggS|fLaC|ID3|%PDF|\x1aE\xdf\xa3|....ftyp|wOF[F2]", re.S)
_CONTROL_BYTES = bytes({*range(32)} - {*b"\0\t\n\r\f\x1b"})
# A binary file of no known kind is large from this share of the checkpoint on: one bit for each float32.
_LARGE_SHARE = 1 / 32
_LARGE_BYTES = (16 << 10, 4 << 20)  # But never under the first, and always from the second.
# What only training writes: a step's checkpoint, the state to resume it from, and logs.
_TRAINING_FOLDER = re.compile(r"(tmp-|last-)?checkpoints?([-_].*)?|global_step\d+|runs|wandb|mlruns|logs?")
_TRAINING_STATE = re.compile(
    r"trainer_state\.json|(optimizer|scheduler|scaler|rng_state|random_states)[\w-]*\.(pth?|bin|pkl)"
)
_TRAINING_LOG = re.compile(r".*tfevents.*|.*\.(log|wandb)")
_CHUNK = 1 << 24
_OVERLAP = 1 << 12


class Reason(Enum):
    """Why a file stays behind, as the user is told."""

    COPY = (
        "since an unmarked copy of the weights would undo the mark: {}. "
        "Export them afresh from the marked model, and then name them with --include."
    )
    HIDDEN = "since they are hidden, or hold hidden files: {}. To keep one, name it with --include."
    UNREADABLE = (
        "since they are large or can't be read, and so may hold the weights or a secret: {}. "
        "To keep one, name it with --include."
    )
    COMMITMENT = "since they register the source's weights, and not the new ones: {}."
    TRAINING = (
        "since they are unmarked checkpoints, or training's state or logs: {}. To keep one, name it with --include."
    )


@dataclass(frozen=True)
class Outgoing:
    """A folder's files beside its weights, sorted."""

    kept: list[str] = field(default_factory=list)
    secrets: dict[str, str] = field(default_factory=dict)  # What each holds. These never go.
    left: dict[str, Reason] = field(default_factory=dict)
    named_copies: list[str] = field(default_factory=list)  # Those of `kept` that may be unmarked weights.

    def messages(self) -> Iterator[str]:
        """Yield what the user is to be told."""
        if self.secrets:
            yield f"Left behind, since they hold secrets: {join_names(list(self.secrets), 100)}."
        for reason in Reason:
            names = [name for name in self.left if self.left[name] is reason]
            if reason is Reason.TRAINING:
                names = list(dict.fromkeys(re.sub("/.*", "/", name) for name in names))
            if names:
                yield f"Left behind, {reason.value.format(join_names(names, 100))}"
        if self.named_copies:
            yield f"These go out since you named them, though they may lack the mark: {join_names(self.named_copies)}."


def is_hidden(name: str) -> bool:
    return any(part.startswith(".") and part not in _SHOWN for part in name.split("/"))


def _is_text(data: bytes) -> bool:
    return len(data.translate(None, _CONTROL_BYTES)) >= 0.99 * len(data) and data.count(0) < 0.8 * len(data)


def _is_mostly_numbers(text: bytes) -> bool:
    return len(text.translate(None, b"0123456789.,+-e[] \t\r\n")) < 0.1 * len(text)


def _safetensors_header(start: bytes) -> bytes:
    return start[: 8 + int.from_bytes(start[:8], "little")]


class _SecretError(Exception):
    """Its text says what was found."""


class _Inspector:
    """Reads files for secrets, and for the weights of one checkpoint."""

    def __init__(self, scanner: LeakScanner, own: Mapping[str, Tensor]) -> None:
        self._scanner = scanner
        self._own = own
        self._probes = unmarked_copies.byte_probes(own)
        least, most = _LARGE_BYTES
        self._large = min(most, max(least, _LARGE_SHARE * sum(tensor.nbytes for tensor in own.values())))

    def search(self, data: bytes, *, generated: bool) -> None:
        if secret := self._scanner.secret_in(data, generated=generated):
            raise _SecretError(secret)

    def _tensors(self, read: Callable[[], Mapping[str, Tensor]]) -> Reason | None:
        try:
            return Reason.COPY if unmarked_copies.repeats_weights(read(), self._own) else None
        except Exception:  # Readers raise every kind of error for a file that isn't theirs.
            return Reason.UNREADABLE

    def _members(self, name: str, data: bytes, allowance: Allowance, depth: int) -> set[Reason] | None:
        """Judge the files in an archive. Return None if the data is no archive."""
        is_pickle = format_of(data[:256]) == "pickle"  # A zip, which has hidden members of torch's own.
        found = None
        try:
            for member, content in archives.members(name, data, allowance):
                if depth == archives.MAX_DEPTH:
                    raise UnreadableError
                self.search(member.encode(errors="replace"), generated=True)
                found = (found or set()) | self._content(member, content, allowance, depth + 1)
                if unmarked_copies.is_copy_by_name(member):
                    found.add(Reason.COPY)
                if is_hidden(posixpath.normpath(member).removesuffix(".")) and not is_pickle:
                    found.add(Reason.HIDDEN)
        except UnreadableError:
            return (found or set()) | {Reason.UNREADABLE}
        return found

    def _content(self, name: str, data: bytes, allowance: Allowance, depth: int) -> set[Reason]:
        """Judge a file or an archive's member that fits in memory."""
        kind = format_of(data[:256])
        if kind == "safetensors":
            self.search(_safetensors_header(data), generated=True)
            reason = self._tensors(lambda: safetensors.torch.load(data))
            return {reason} if reason else set()
        is_text = _is_text(data)
        self.search(data, generated=not is_text or bool(GENERATED.search(name)))
        if kind == "gguf" or any(probe in data for probe in self._probes):
            return {Reason.COPY}
        if (in_members := self._members(name, data, allowance, depth)) is not None:
            return in_members
        found = set()
        if is_text and depth < archives.MAX_DEPTH:
            for decoded in archives.base64_runs(data):  # What only looks like base64 decodes to noise.
                found |= self._content("", decoded, allowance, depth + 1) & {Reason.COPY}
        is_known = (is_text and not _is_mostly_numbers(data)) or _MEDIA.match(data) or _TOKENIZER.fullmatch(name)
        if not is_known and len(data) >= self._large:
            found.add(Reason.UNREADABLE)
        return found

    def shards(self, folder: Path, kinds: Mapping[str, str]) -> Reason | None:
        """Judge tensor files together, and search all of them but their tensors."""
        for name, kind in kinds.items():
            if kind == "pickle" and zipfile.is_zipfile(folder / name):
                with suppress(zipfile.BadZipFile, zlib.error), zipfile.ZipFile(folder / name) as archive:
                    for member in archive.namelist():
                        if "/data/" not in member:
                            with archive.open(member) as stream:
                                self.search(stream.read(MAX_BYTES), generated=True)
            else:
                with (folder / name).open("rb") as file:
                    start = file.read(_CHUNK)
                self.search(_safetensors_header(start) if kind == "safetensors" else start, generated=True)
        return self._tensors(
            lambda: {
                key: tensor
                for name, kind in kinds.items()
                for key, tensor in tensor_files.read(folder / name, kind).items()
            }
        )

    def file(self, name: str, path: Path, *, named: bool) -> Reason | None:
        """Judge any file. One that is too large to unpack is still searched as it is, if the user `named` it."""
        if path.stat().st_size <= MAX_BYTES:
            data = path.read_bytes()
            found = self._content(name, data, Allowance(), 0)
            if f'"{commitment.FORMAT}"'.encode() in data[:256]:
                found.add(Reason.COMMITMENT)
            return next((reason for reason in Reason if reason in found), None)
        with path.open("rb") as file:
            tail = b""
            while named and (chunk := file.read(_CHUNK)):
                self.search(tail + chunk, generated=True)
                tail = chunk[-_OVERLAP:]
        return Reason.UNREADABLE


def _tensor_files(folder: Path, names: Sequence[str]) -> list[dict[str, str]]:
    """Return the formats of the files that hold tensors, in groups. A model's shards stand or fall together."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        with (folder / name).open("rb") as file:
            kind = format_of(file.read(256))
        if kind in ("safetensors", "pickle"):
            groups[re.sub(r"[-_.]\d+(-of-\d+)?(?=\.[\w.]+$)", "", name)][name] = kind
    return list(groups.values())


def _matching(given: str, names: Sequence[str]) -> set[str]:
    """Return the files that the user named: by their path, their folder's, or a glob of either."""
    pattern = given.replace(os.sep, "/").removeprefix("./").rstrip("/")
    return {
        name
        for name in names
        if name == pattern
        or name.startswith(f"{pattern}/")
        or fnmatchcase(name, pattern)
        or fnmatchcase(name, f"{pattern}/*")
    }


def _included(patterns: Sequence[str], names: Sequence[str]) -> set[str]:
    included = set()
    for given in patterns:
        if not (found := _matching(given, names)):
            raise EditMarkError(f"--include {given} names none of the model's files. Give a path inside its folder.")
        included |= found
    return included


def _excluded(patterns: Sequence[str], names: Sequence[str], needed: set[str]) -> set[str]:
    """Return the files to leave behind. A pattern that names none is no error, so that a pipeline can keep it."""
    excluded = set()
    for given in patterns:
        if not (found := _matching(given, names)):
            warn(f"--exclude {one_line(given)} names none of the model's files.")
        if essential := sorted(found & needed):
            raise EditMarkError(
                f"--exclude {given} names {join_names(essential, 3)}, which the model needs. Narrow it."
            )
        excluded |= found
    return excluded


def _from_training(names: Sequence[str]) -> set[str]:
    """Return the files that only training needs. A subfolder that holds a trainer's state is a checkpoint."""
    state = {name for name in names if _TRAINING_STATE.fullmatch(posixpath.basename(name))}
    checkpoints = tuple(f"{posixpath.dirname(name)}/" for name in state if "/" in name)
    return state | {
        name
        for name in names
        if name.startswith(checkpoints)
        or _TRAINING_LOG.fullmatch(posixpath.basename(name))
        or any(map(_TRAINING_FOLDER.fullmatch, name.split("/")[:-1]))
    }


def _by_content(files: ModelFiles, names: list[str], named: set[str], inspector: _Inspector, result: Outgoing) -> None:
    """Fetch and read files, and enter those that stay behind in `result`."""
    files.fetch(names)
    judged: set[str] = set()
    for shards in _tensor_files(files.folder, names):
        try:
            reason = inspector.shards(files.folder, shards)
        except _SecretError as secret:
            result.secrets.update(dict.fromkeys(shards, str(secret)))
            reason = None
        if reason is not Reason.UNREADABLE:  # Otherwise each is judged as any other file is.
            judged |= shards.keys()
            result.left.update(dict.fromkeys(shards, reason) if reason else {})
    for name in names:
        try:
            inspector.search(name.encode(errors="replace"), generated=bool(GENERATED.search(name)))
            if name not in judged and (reason := inspector.file(name, files.folder / name, named=name in named)):
                result.left[name] = reason
        except _SecretError as secret:
            result.secrets[name] = str(secret)


@read_errors()
def sort_files(
    files: ModelFiles,
    weights: list[str],
    own: Mapping[str, Tensor],
    scanner: LeakScanner,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
) -> Outgoing:
    """Sort the files beside a checkpoint's `weights`, whose tensors are `own`. Its index is among those that are kept.

    What `include` names goes out whatever it is, unless it holds a secret. A tokenizer may be of any size. What
    `exclude` names stays behind unread, even if `include` names it too.
    """
    everything = files.everything()
    settings = (
        name for name in defining_files(files, weights, code=False) if GENERATED.search(name) and ".index." not in name
    )
    needed = {*index_files(files, weights), *settings}
    excluded = _excluded(exclude, everything, {*weights, *needed})
    names = [name for name in everything if name not in weights and name not in excluded]
    named = _included(include, everything)
    from_training = _from_training(names)
    result = Outgoing()
    for name in names:
        if is_hidden(name):
            result.left[name] = Reason.HIDDEN
        elif posixpath.basename(name) == TOKEN_FILE:
            result.left[name] = Reason.COMMITMENT
        elif name in from_training:
            result.left[name] = Reason.TRAINING
        elif unmarked_copies.is_copy_by_name(name) and name not in needed:  # It needn't even be fetched.
            result.left[name] = Reason.COPY
    inspector = _Inspector(scanner, own)
    _by_content(
        files, [name for name in names if name in named or name not in result.left], named | needed, inspector, result
    )
    for name in (name for name in weights if name.endswith(".safetensors")):
        with (files.folder / name).open("rb") as file:
            if secret := scanner.secret_in(_safetensors_header(file.read(_CHUNK)), generated=True):
                result.secrets[name] = secret
    named |= {name for name in needed if result.left.get(name) in (None, Reason.UNREADABLE)}
    for name in [name for name in result.left if name in named or name in result.secrets]:
        if result.left.pop(name) is Reason.COPY and name not in result.secrets:
            result.named_copies.append(name)
    for index in (name for name in names if name.endswith(INDEX) and name not in named):
        if any(shard.startswith(index[: -len(INDEX)].rpartition(".")[0]) for shard in result.left):
            result.left[index] = Reason.COPY
    result.kept.extend(name for name in names if name not in result.left and name not in result.secrets)
    return result
