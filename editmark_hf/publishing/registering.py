"""Registering a release: writing its `editmark.json` with all that a dispute needs, and having that dated."""

import os
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..checkpoints.formats.discovery import (
    ADAPTER,
    ADAPTER_WEIGHTS,
    defining_files,
    index_files,
    list_files,
    read_json,
    require_no_pointer,
)
from ..checkpoints.hub.digests import all_digests
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..errors import EditMarkError, warn
from ..evidence.collecting import verify_replies
from ..evidence.weights import find_seals
from ..io.display import join_names, model_name
from ..io.files import PathLike, file_digests, require_folder, user_path, write_file
from ..io.text import read_bytes
from ..scheme import store
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.registrations import FILE, TOKEN_FILE, RegistrationFiles, save_registration, stored_registrations
from ..scheme.significance import DEFAULT_ALPHA
from ..seal.pattern_set import KeyPatterns
from ..suspects.repo import RepoSuspect
from . import commitment
from .commitment import BaseModel, Commitment
from .leaks import LeakScanner
from .timestamps import check_token, read_roots, request_token, require_authority

_MAX_OWNER = 200
_LEAST_PART_Z = 5.0


@dataclass(frozen=True, repr=False, kw_only=True)
class RegisterOptions:
    timestamp: str | None = None  # The authority's URL.
    root: PathLike | None = None  # Its root certificate, to check the token at once.
    owner: str | None = None
    base: str | None = None
    token: str | bool | None = None  # For the Hub, if the base is there.

    def __post_init__(self) -> None:
        owner = self.owner
        if owner is not None and not (isinstance(owner, str) and owner.strip() and len(owner) <= _MAX_OWNER):
            raise EditMarkError(f"`owner` must be a name of 1 to {_MAX_OWNER} characters. Give one, or leave it out.")
        if self.timestamp is not None:
            require_authority(self.timestamp)


def own_model(folder: Path, base: str | None = None, token: str | bool | None = None) -> Source:
    """Return a source for the model that a folder stands for, and for no other that lies in it. `base` is a LoRA's."""
    weights = commitment.loaded_weights(Source(folder), ModelFiles(folder))
    is_adapter = weights[-1] in ADAPTER_WEIGHTS
    return Source(folder, weights_file=weights[-1], base=base if is_adapter else None, token=token, allow_pickle=True)


def named_base(folder: Path) -> str | None:
    """Return the base that an adapter's config names, or None if the folder holds a whole model."""
    files = ModelFiles(folder)
    if not files.has(ADAPTER) or commitment.loaded_weights(Source(folder), files)[0] not in ADAPTER_WEIGHTS:
        return None
    config = read_json(files, ADAPTER)
    return str(config.get("base_model_name_or_path") or "") if isinstance(config, dict) else ""


def public_name(model: PathLike) -> str:
    """Return a repo's id, or the last name of a folder or file, since its path is private."""
    path = user_path(model)
    is_cached_repo = model_name(model) != str(model)
    return Path(os.path.abspath(path)).name if path.exists() and not is_cached_repo else model_name(model)


def describe_base(name: str, token: str | bool | None) -> BaseModel:
    """Return a base model's name and digests."""
    source = Source(name, token=token)
    files = list_files(source)
    return BaseModel(public_name(name), files.commit, all_digests(files, commitment.loaded_weights(source, files)))


def _base(folder: Path, options: RegisterOptions) -> BaseModel | None:
    if options.base:
        return describe_base(options.base, options.token)
    if (named := named_base(folder)) is not None:
        with suppress(EditMarkError):
            if named:
                return describe_base(named, options.token)
        warn("The adapter's base can't be found, so the registration doesn't name it. To have it in, give `base`.")
    return None


def _draft(folder: Path, key: WatermarkKey, options: RegisterOptions, only: Collection[str] | None) -> Commitment:
    """Return a new registration of a folder's model. Of its other files, `only` these are listed, if given."""
    files = ModelFiles(folder)
    weights = commitment.loaded_weights(Source(folder), files)
    require_no_pointer(files, weights)
    weights += index_files(files, weights)
    others = {*defining_files(files, weights, code=True)} - {*weights}
    others = others if only is None else others & {*only}
    base = _base(folder, options)
    draft = Commitment(key.commitment, file_digests(folder, weights), file_digests(folder, others), options.owner, base)
    draft = draft.with_parts(key)
    if secret := LeakScanner(key).secret_in(draft.document(), generated=True):
        raise EditMarkError(f"Nothing was registered: the owner's or a file's name holds {secret}. Change it.")
    return replace(draft, stored=RegistrationFiles(draft.document()))


def _in_folder(folder: Path) -> Commitment | None:
    """Return the folder's own registration. A plain commitment with no token is none, and is simply replaced."""
    has_token = os.path.lexists(folder / TOKEN_FILE)
    if not (has_token or os.path.lexists(folder / FILE)):
        return None
    is_registration = has_token or b'"parts"' in read_bytes(folder / FILE, "commitment file").replace(b"\0", b"")
    return commitment.read(folder) if is_registration else None


def _why_not_of(found: Commitment, folder: Path, key: WatermarkKey, options: RegisterOptions) -> str | None:
    """Say why a registration isn't the one that these options would make of a folder, if it isn't."""
    if not found.is_for(key):
        return "it is for another key, or was altered"
    if options.owner not in (None, found.owner):
        return "it names another owner, or none"
    if options.base and (found.base and found.base.weights) != describe_base(options.base, options.token).weights:
        return "it names another base, or none"
    return join_names(commitment.differences(commitment.file_states(found.weights | found.files, Source(folder))), 3)


def _from_store(folder: Path, key: WatermarkKey, options: RegisterOptions) -> Iterator[Commitment]:
    """Yield the key store's registrations of a folder's files, with the dated ones first."""
    candidates = []
    for files in stored_registrations(key.fingerprint):
        with suppress(EditMarkError):
            candidates.append(commitment.parse(files, store.home()))
    names = {name for one in candidates if one.parts for name in one.weights if ModelFiles(folder).has(name)}
    digests = file_digests(folder, names)  # Once, however many releases the key has.
    for one in sorted(candidates, key=lambda one: not one.stored.token):
        if one.parts and one.weights.items() <= digests.items() and not _why_not_of(one, folder, key, options):
            yield one


def existing_registration(
    folder: Path, key: WatermarkKey, options: RegisterOptions, *, may_replace: bool
) -> Commitment | None:
    """Return the registration that a folder has, or else that the key store has of its files.

    One in the folder that doesn't fit is an error, unless it has no token and `may_replace` is set.
    """
    found = _in_folder(folder)
    if found and (why := _why_not_of(found, folder, key, options)):
        if found.stored.token or not may_replace:
            raise EditMarkError(
                f"The folder's {FILE} doesn't fit: {why}. Use the files as they were registered. Or move {FILE} and "
                f"any {TOKEN_FILE} away, keep them with those files, and register again."
            )
        found = None
    if not (found and found.stored.token):
        stored = (one for one in _from_store(folder, key, options) if found in (None, one))
        found = next(stored, found)
    if found and found.stored.token:
        check_token(found.stored.token, found.stored.document, read_roots(options.root))
    return found


def dated_registration(
    folder: Path, key: WatermarkKey, options: RegisterOptions, *, only: Collection[str] | None = None, ask: bool = True
) -> Commitment:
    """Return a folder's registration, which is made if there is none. If `ask` is set, one without a token is dated.

    An earlier date is worth more than a later one, so a token is never asked for again.
    """
    found = existing_registration(folder, key, options, may_replace=True) or _draft(folder, key, options, only)
    if ask and options.timestamp and not found.stored.token:
        response = request_token(found.stored.document, options.timestamp, read_roots(options.root))
        found = replace(found, stored=replace(found.stored, token=response))
    return found


def keep_in_store(folder: Path, key: WatermarkKey, files: RegistrationFiles) -> None:
    """Copy a registration into the key store, after any other `editmark.json` that it will replace in the folder."""
    store.store_key(key)
    if (folder / FILE).is_file() and (earlier := read_bytes(folder / FILE, "commitment file")) != files.document:
        save_registration(key.fingerprint, RegistrationFiles(earlier))
    save_registration(key.fingerprint, files)


def write_beside_weights(folder: Path, files: RegistrationFiles) -> None:
    for name, data in files.by_name().items():
        write_file(folder / name, data, private=False)


def _require_mark(folder: Path, key: WatermarkKey, options: RegisterOptions) -> None:
    """Refuse weights without this key's mark, and warn if no part of a seal could be opened for them."""
    suspect = RepoSuspect(own_model(folder, options.base, options.token))
    (seal,) = find_seals(suspect, KeyPatterns([patterns_of(key)], by_part=True), None)
    remedy = "To add the present seal, run `editmark embed --seal --no-questions` with this key, and register that."
    if seal.p <= DEFAULT_ALPHA:
        has_parts = max(seal.details["z_by_part"].values(), default=0) > _LEAST_PART_Z
        if seal.details["version"] == 1 and not has_parts:
            warn(f"These weights have the seal's first version, which an exhibit can only open whole. {remedy}")
    elif verify_replies(suspect, key).detected:
        warn(f"These weights have no seal, so proving a theft would take the key itself. {remedy}")
    else:
        raise EditMarkError(
            f"Nothing was registered: {folder} doesn't carry the mark of key {key.fingerprint}. "
            "Give the folder that `editmark embed` wrote, and its key."
        )


def register(given: PathLike, key: WatermarkKey, options: RegisterOptions) -> Commitment:
    """Write a marked model's registration and any token into its folder, and a copy of both into the key store."""
    folder = user_path(given)
    if not folder.is_dir():
        raise EditMarkError(f"{folder} is not a folder. Give the one that `editmark embed` wrote.")
    require_folder(folder)
    _require_mark(folder, key, options)
    found = dated_registration(folder, key, options)
    keep_in_store(folder, key, found.stored)
    write_beside_weights(folder, found.stored)
    return found
