"""`editmark.json`: the public commitment to a key and to the weights that carry it, and checking both.

Version 1 is what a plain publish writes. Version 2, a registration, adds what a dispute needs.
"""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from huggingface_hub.errors import RemoteEntryNotFoundError

from ..checkpoints.formats.discovery import list_files, safetensors_files
from ..checkpoints.formats.inventory import list_models
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.hub.deadline import within_limits
from ..checkpoints.hub.digests import all_digests
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.files import PathLike, file_digests, user_path
from ..io.text import decode_file, parse_json, read_bytes
from ..scheme.exhibit import ALL_PARTS, Exhibit, stored_part
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.randomness import hmac_digest
from ..scheme.registrations import FILE, TOKEN_FILE, RegistrationFiles

FORMAT = "editmark-commitment"
VERSION = 2
_MAX_BYTES = 4 << 20
_DIGEST = re.compile("[0-9a-f]{64}")
_WEIGHTS = re.compile(r".*\.safetensors(\.index\.json)?")

Digests = dict[str, str]
"""The SHA-256 of each file, by its path."""


def _by_name(digests: Digests) -> Digests:
    return dict(sorted(digests.items()))


@dataclass(frozen=True)
class BaseModel:
    name: str  # A repo, or the last name of a folder.
    revision: str | None
    weights: Digests


@dataclass(frozen=True)
class Commitment:
    key: str
    weights: Digests = field(default_factory=dict)
    # The rest is only in a registration.
    files: Digests = field(default_factory=dict)  # The configs, the tokenizer and any code.
    owner: str | None = None
    base: BaseModel | None = None
    parts: dict[str, str] = field(default_factory=dict)  # The commitment to each part of the seal.
    stored: RegistrationFiles = field(default=RegistrationFiles(b""), compare=False)  # What it was read from.

    def commitment_to(self, exhibit: Exhibit) -> str:
        """Hash a part's seed together with the owner and the weights, so that no other registration can copy it."""
        named = (text for pair in sorted(self.weights.items()) for text in pair)
        context = (json.dumps(text) for text in (self.owner, *named))
        return hmac_digest(b"editmark registration", exhibit.part, exhibit.seed, *context).hex()

    def with_parts(self, key: WatermarkKey) -> "Commitment":
        exhibits = (Exhibit.of(patterns_of(key), part) for part in ALL_PARTS)
        return replace(self, parts={str(stored_part(one.part)): self.commitment_to(one) for one in exhibits})

    def is_for(self, key: WatermarkKey | Exhibit) -> bool:
        """Say whether it commits to a key, or to an exhibit's seed."""
        if isinstance(key, Exhibit):
            return self.parts.get(str(stored_part(key.part))) == self.commitment_to(key)
        return self.key == key.commitment and self.parts in ({}, self.with_parts(key).parts)

    def document(self) -> bytes:
        """Return the file. It holds no date, so publishing the same weights changes nothing."""
        record: dict[str, Any] = {"format": FORMAT, "version": 1, "commitment": self.key}
        record["weights"] = _by_name(self.weights)
        if self.parts:
            base = self.base and vars(replace(self.base, weights=_by_name(self.base.weights)))
            record |= {"version": VERSION, "files": _by_name(self.files), "owner": self.owner}
            record |= {"base": base, "parts": _by_name(self.parts)}
        return (json.dumps(record, indent=2) + "\n").encode()


def weight_digests(folder: Path, names: Iterable[str]) -> Digests:
    """Return the SHA-256 of each file of weights among these."""
    return file_digests(folder, filter(_WEIGHTS.fullmatch, names))


def _from_record(record: Any) -> Commitment:
    """Return the commitment in a JSON object. Raise a ValueError, KeyError, TypeError or AttributeError if none is."""
    found = Commitment(record["commitment"], record.get("weights", {}))
    if record["version"] > 1:
        base = None if record["base"] is None else BaseModel(**record["base"])
        found = replace(found, files=record["files"], owner=record["owner"], base=base, parts=record["parts"])
        texts = [found.owner, *([base.name, base.revision] if base else [])]
        is_whole = found.weights and len(found.parts) == len(ALL_PARTS)
        if (
            not is_whole
            or found.weights.keys() & found.files.keys()
            or not all(isinstance(text, str | None) for text in texts)
        ):
            raise ValueError("not a registration")
    tables = (found.weights, found.files, found.parts, found.base.weights if found.base else {})
    if not all(map(_DIGEST.fullmatch, [found.key, *(digest for table in tables for digest in table.values())])):
        raise ValueError("not a digest")
    return found


def parse(stored: RegistrationFiles, origin: PathLike) -> Commitment:
    """Parse an `editmark.json`. If an editor or git saved it anew, the bytes that its token dates are restored."""
    found = None
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        record = parse_json(decode_file(stored.document, f"commitment file {origin}"))
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise EditMarkError(f"The commitment in {origin} comes from a newer release. Upgrade editmark_hf.")
        found = _from_record(record) if record["format"] == FORMAT else None
    if found is None:
        raise EditMarkError(f"{origin} holds no valid {FILE}. Give the repo, or the file as it was published.")
    if stored.token and stored.document != found.document():
        from .timestamps import is_token_for

        if is_token_for(stored.token, found.document()):
            stored = replace(stored, document=found.document())
    return replace(found, stored=stored)


def download(repo_id: str, revision: str | None, token: str | bool | None) -> Path:
    """Fetch a repo's `editmark.json`, and beside it any token of the same commit."""
    with hub_errors(repo_id, "read"):
        try:
            path = Path(within_limits(partial(hf_hub_download, repo_id, FILE, revision=revision, token=token)))
        except RemoteEntryNotFoundError:
            raise EditMarkError(f"{repo_id} has no {FILE}. Check the repo and the revision.") from None
        with suppress(RemoteEntryNotFoundError):
            within_limits(partial(hf_hub_download, repo_id, TOKEN_FILE, revision=path.parent.name, token=token))
    return path


def read(source: PathLike, *, revision: str | None = None, token: str | bool | None = None) -> Commitment:
    """Read a commitment from a file, a folder or a repo, with the timestamp token that lies beside it, if any."""
    path = user_path(source)
    if not path.exists():
        path = download(os.fspath(source), revision, token)
    path = path / FILE if path.is_dir() else path
    beside = path.with_name(f"{path.name}.tsr")
    response = read_bytes(beside, "timestamp token", _MAX_BYTES) if os.path.lexists(beside) else None
    if response == b"":
        raise EditMarkError(f"The timestamp token {beside} is empty. Get the file again.")
    return parse(RegistrationFiles(read_bytes(path, "commitment file", _MAX_BYTES), response), source)


def loaded_weights(source: Source, files: ModelFiles) -> list[str]:
    """Return the weight files of the model that a folder or repo stands for, with any adapter last."""
    first = list_models(source, files)[0]
    return [*first.weights, *filter(None, [first.adapter])]


def file_states(expected: Mapping[str, str], where: Source) -> dict[str, str]:
    """Give each file's state: "same", "changed", "missing", or "added" for weights that would be loaded instead."""
    if user_path(where.name).is_file():
        raise EditMarkError(f"{where.name} is a file. Give the weights' folder or repo.")
    files = list_files(where)
    if files.stale:
        raise EditMarkError(f"{where.name} can't be reached, so its weights can't be checked. Try again.")
    found = all_digests(files, [name for name in expected if files.has(name)])
    states = {
        name: "missing" if name not in found else "same" if found[name] == digest else "changed"
        for name, digest in expected.items()
    }
    for find in (safetensors_files, partial(loaded_weights, where)):
        with suppress(EditMarkError):  # Its shards are missing, as `states` shows.
            states |= {name: "added" for name in find(files) if name not in states}
    return states


def differences(states: Mapping[str, str]) -> list[str]:
    """Put the states of the files that differ into words."""
    return [f"{name} is {state}" for name, state in states.items() if state != "same"]
