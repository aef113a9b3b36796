"""`editmark.json`, the public commitment, and checking a key against it."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import RemoteEntryNotFoundError

from ..checkpoints.hub_errors import hub_errors
from ..errors import EditMarkError
from ..files import PathLike, read_text
from ..scheme.key import WatermarkKey

FILE = "editmark.json"
FORMAT = "editmark-commitment"
VERSION = 1


def document(key: WatermarkKey) -> str:
    """It holds no date, so that publishing the same weights again changes nothing."""
    return json.dumps({"format": FORMAT, "version": VERSION, "commitment": key.commitment}, indent=2) + "\n"


def published(source: PathLike, *, revision: str | None = None, token: str | bool | None = None) -> str:
    """The commitment in a file, a folder or a repo."""
    path = Path(source).expanduser()
    if not path.exists():
        with hub_errors(os.fspath(source), "read"):
            try:
                path = Path(hf_hub_download(os.fspath(source), FILE, revision=revision, token=token))
            except RemoteEntryNotFoundError:
                raise EditMarkError(f"{source} has no {FILE}. Check the repo and the revision.") from None
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        record = json.loads(read_text(path / FILE if path.is_dir() else path, "commitment file"))
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise EditMarkError(f"The commitment in {source} comes from a newer release. Upgrade editmark_hf.")
        if record["format"] == FORMAT and re.fullmatch("[0-9a-f]{64}", record["commitment"]):
            return str(record["commitment"])
    raise EditMarkError(f"{source} holds no valid {FILE}. Give the repo, or the file as it was published.")
