"""`editmark.json`, the public commitment to a key and to the weights that carry it, and checking both."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from huggingface_hub import HfApi, hf_hub_download
from huggingface_hub.errors import RemoteEntryNotFoundError

from ..checkpoints.formats.discovery import safetensors_files
from ..checkpoints.hub import listing
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.hub.deadline import within_limits
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.files import PathLike, file_digests, user_path
from ..io.text import parse_json, read_text
from ..scheme.key import WatermarkKey

FILE = "editmark.json"
FORMAT = "editmark-commitment"
VERSION = 1  # `weights` is optional, and a reader that doesn't know it ignores it.
_DIGEST = re.compile("[0-9a-f]{64}")
_WEIGHTS = re.compile(r".*\.safetensors(\.index\.json)?")


@dataclass(frozen=True)
class Commitment:
    key: str
    weights: dict[str, str] = field(default_factory=dict)  # The SHA-256 of each file.


def weight_digests(folder: Path, names: Iterable[str]) -> dict[str, str]:
    """Return the SHA-256 of each file of weights among these."""
    return file_digests(folder, filter(_WEIGHTS.fullmatch, names))


def document(key: WatermarkKey, weights: dict[str, str]) -> str:
    """Return the text of `editmark.json`. It holds no date, so publishing the same weights changes nothing."""
    record = {"format": FORMAT, "version": VERSION, "commitment": key.commitment, "weights": weights}
    return json.dumps(record, indent=2) + "\n"


def read(source: PathLike, *, revision: str | None = None, token: str | bool | None = None) -> Commitment:
    """Read a commitment from a file, a folder or a repo."""
    path = user_path(source)
    if not path.exists():
        with hub_errors(os.fspath(source), "read"):
            try:
                download = partial(hf_hub_download, os.fspath(source), FILE, revision=revision, token=token)
                path = Path(within_limits(download))
            except RemoteEntryNotFoundError:
                raise EditMarkError(f"{source} has no {FILE}. Check the repo and the revision.") from None
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        record = parse_json(read_text(path / FILE if path.is_dir() else path, "commitment file"))
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise EditMarkError(f"The commitment in {source} comes from a newer release. Upgrade editmark_hf.")
        weights = record.get("weights", {})
        if record["format"] == FORMAT and all(map(_DIGEST.fullmatch, [record["commitment"], *weights.values()])):
            return Commitment(record["commitment"], weights)
    raise EditMarkError(f"{source} holds no valid {FILE}. Give the repo, or the file as it was published.")


def _digests(files: ModelFiles, names: list[str]) -> dict[str, str]:
    """Return the files' SHA-256. The Hub lists that of each large file, so only the others are fetched."""
    known = {}
    if files.source and names:
        with suppress(Exception):  # A mirror may have no such route.
            api = HfApi(token=files.source.token)
            entries = api.list_repo_tree(os.fspath(files.source.name), recursive=True, revision=files.commit)
            known = {
                entry.path: lfs.sha256
                for entry in within_limits(lambda: list(entries))
                if (lfs := getattr(entry, "lfs", None))
            }
    rest = [name for name in names if name not in known]
    files.fetch(rest)
    return {name: known[name] for name in names if name in known} | file_digests(files.folder, rest)


def compare(commitment: Commitment, where: Source) -> dict[str, str]:
    """Give each weight file's state: "same", "changed", "missing", or "added" if it would be loaded instead."""
    path = user_path(where.name)
    if path.is_file():
        raise EditMarkError(f"{path} is a file. Give the weights' folder or repo.")
    files = ModelFiles(path) if path.exists() else listing.list_repo(where)
    if files.stale:
        raise EditMarkError(f"{where.name} can't be reached, so its weights can't be checked. Try again.")
    found = _digests(files, [name for name in commitment.weights if files.has(name)])
    states = {
        name: "missing" if name not in found else "same" if found[name] == digest else "changed"
        for name, digest in commitment.weights.items()
    }
    with suppress(EditMarkError):  # Its shards are missing, as `states` shows.
        states |= {name: "added" for name in safetensors_files(files) if name not in states}
    return states
