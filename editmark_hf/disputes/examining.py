"""Examining the weights in a dispute: the suspect's, the claimant's registered release, and any of the other side's."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ..checkpoints.formats.discovery import list_files
from ..checkpoints.formats.inventory import list_models
from ..checkpoints.hub.digests import all_digests
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..evidence.verdict import Verdict
from ..evidence.verifying import verify
from ..io.display import join_names
from ..io.files import PathLike, timestamp, user_path
from ..io.progress import Progress
from ..lineage.comparing import Comparison, Weights, compare
from ..lineage.share import Matrices, WrongBaseError
from ..publishing import commitment, registering
from ..publishing.commitment import BaseModel, Commitment, Digests
from ..publishing.timestamps import Roots, Timestamp, check_token
from ..scheme import store
from ..scheme.exhibit import ALL_PARTS, Exhibit
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.opened_parts import openings
from ..scheme.patterns import FIRST_SEAL
from ..scheme.registrations import FILE
from ..suspects.repo import RepoSuspect
from .exhibits import FIRST_SEAL_REMEDY, unopened_parts
from .seal_only import is_seal_only


class NoSealError(EditMarkError):
    """The suspect was read, and doesn't carry the seal."""


@dataclass(frozen=True, repr=False)
class Release:
    """A folder whose files are the ones that were registered."""

    name: str
    source: Source
    registration: Commitment
    timestamp: Timestamp | None


@dataclass(frozen=True, repr=False)
class OtherSide:
    """What the accused brings: an exhibit of their own, their registered release, or both."""

    exhibit: Exhibit | None = None
    release: Release | None = None
    in_our_release: Verdict | None = None  # Their exhibit's.
    in_their_release: Verdict | None = None  # The claimant's exhibit's.
    comparison: Comparison | None = None  # Of the suspect with their release, given the base.


@dataclass(frozen=True, repr=False)
class Examination:
    """Every result that a dossier reports."""

    suspect: Source  # Pinned to the commit that was read.
    suspect_name: str
    suspect_files: Digests
    examined_at: str
    exhibit: Exhibit
    opened_at: str | None  # None if the exhibit was given in place of the key.
    release: Release
    base: BaseModel | None
    in_suspect: Verdict
    in_release: Verdict
    comparison: Comparison
    is_seal_only: bool | None  # Whether the release is the base with only a watermark on it, if that was tested.
    other: OtherSide


def _release_name(folder: Path, key: WatermarkKey | Exhibit | None, weights: Mapping[str, str]) -> str:
    notes = store.load_notes(key) if isinstance(key, WatermarkKey) else []
    named = (note.release for note in notes if note.release and weights.items() <= note.files.items())
    return " ".join([registering.public_name(folder), *(f"({name})" for name in named)])


def _require_registered_base(folder: Path, registration: Commitment, token: str | bool | None) -> None:
    """Refuse an adapter whose base has changed, since that could bring in weights which were never dated."""
    named = registering.named_base(folder)
    if named and registration.base and registering.describe_base(named, token).weights != registration.base.weights:
        raise EditMarkError(
            f"The base that the adapter in {folder} names isn't the one that was registered with it. Restore that base."
        )


def open_release(
    given: PathLike, key: WatermarkKey | Exhibit | None, roots: Roots, token: str | bool | None
) -> Release:
    """Open a registered folder. Raise unless its files, its token and any key or exhibit all fit the registration."""
    folder = user_path(given)
    if not folder.is_dir():
        raise EditMarkError(f"{folder} is not a folder. Give the release as it was registered, or download it first.")
    found = None
    if isinstance(key, WatermarkKey):
        found = registering.existing_registration(folder, key, registering.RegisterOptions(), may_replace=False)
    if found is None:
        if not os.path.lexists(folder / FILE):
            raise EditMarkError(f"{folder} has no {FILE}. Put its registration there, or run `editmark register`.")
        found = commitment.read(folder)
        if key and (found.parts or isinstance(key, WatermarkKey)) and not found.is_for(key):
            what = "exhibit" if isinstance(key, Exhibit) else "key"
            raise EditMarkError(f"The {FILE} in {folder} isn't for that {what}. Give the release that goes with it.")
        if not found.weights:
            raise EditMarkError(f"The {FILE} in {folder} names no weights. Run `editmark register` on the folder.")
        if changed := commitment.differences(commitment.file_states(found.weights | found.files, Source(folder))):
            raise EditMarkError(f"{folder} isn't as it was registered: {join_names(changed, 3)}. Give those files.")
    stamp = check_token(found.stored.token, found.stored.document, roots) if found.stored.token else None
    _require_registered_base(folder, found, token)
    return Release(_release_name(folder, key, found.weights), registering.own_model(folder, token=token), found, stamp)


def _weight_digests(source: Source, files: ModelFiles) -> Digests:
    """Return the SHA-256 of the weight files of every model that a suspect holds."""
    if files.stale:
        raise EditMarkError(f"{source.name} can't be reached, so its files can't be identified. Try again.")
    models = list_models(source, files)
    return all_digests(files, [name for one in models for name in (*one.weights, one.adapter) if name])


def _test(weights: RepoSuspect, key: WatermarkKey | Exhibit) -> Verdict:
    """Test some weights exactly as `editmark verify --evidence weights` does."""
    return verify(weights, [key], evidence="weights")  # type: ignore[list-item]


def _require_seal_in_own_files(verdict: Verdict) -> None:
    summary = verdict.evidence["weights"].summary
    if not verdict.detected:
        raise NoSealError(f"The suspect's weights don't carry this seal (p = {verdict.p_value:.2g}). {summary}")
    if verdict.found_in == "base" and any(name.endswith(" of the base model") for name in verdict.files):
        raise NoSealError(
            "The suspect is an adapter, and the seal lies only in the base that it names. If that base is a copy of "
            "yours, make it the suspect."
        )


def _strongest_exhibit(suspect: RepoSuspect, key: WatermarkKey, first_seal: bool) -> tuple[Exhibit, Verdict]:
    """Return the unopened part that the suspect shows best, and its verdict. That is corrected for the choice."""
    by_key = _test(suspect, key)
    _require_seal_in_own_files(by_key)
    details = by_key.evidence["weights"].details
    parts = sorted(unopened_parts(key), key=lambda part: -details["z_by_part"].get(str(part), 0))[:1]
    if first_seal and FIRST_SEAL not in openings(key):
        parts.append(FIRST_SEAL)
    exhibits = [Exhibit.of(patterns_of(key), part) for part in parts]
    tried = [(exhibit, _test(suspect, exhibit)) for exhibit in exhibits]
    if detected := [pair for pair in tried if pair[1].detected]:
        return max(detected, key=lambda pair: pair[1].provable)
    if details["version"] == 1 and not first_seal:
        raise EditMarkError(f"The suspect carries the seal's first version. {FIRST_SEAL_REMEDY}")
    raise EditMarkError(
        f"The key finds the seal (p = {by_key.p_value:.2g}), but it is too faint for one part to show alone. "
        "Give the key to a neutral expert instead, with the page from `editmark verify --report`."
    )


def _test_suspect(
    suspect: RepoSuspect, digests: Digests, key: WatermarkKey | Exhibit, first_seal: bool
) -> tuple[Exhibit, Verdict, str | None]:
    """Return the exhibit to show, its verdict, and when it counts as opened.

    A part that was opened for these very weights serves again, so that a second dossier costs no second part.
    """
    if isinstance(key, Exhibit):
        exhibit, opened_at = key, None
    elif earlier := [one for one in openings(key).values() if one.suspect_digests >= {*digests.values()}]:
        exhibit, opened_at = Exhibit.of(patterns_of(key), earlier[0].part), earlier[0].opened_at
    else:
        return *_strongest_exhibit(suspect, key, first_seal), timestamp()
    verdict = _test(suspect, exhibit)
    _require_seal_in_own_files(verdict)
    return exhibit, verdict, opened_at


def _require_not_our_own(theirs: Exhibit, key: WatermarkKey | Exhibit, release: Release) -> None:
    own = [key] if isinstance(key, Exhibit) else [Exhibit.of(patterns_of(key), part) for part in ALL_PARTS]
    if theirs in own or release.registration.is_for(theirs):
        raise EditMarkError(
            "The other side's exhibit is a part of the claimant's own seal, which they could have copied from an "
            "earlier dossier. Ask them for one of their own, or leave it out."
        )


def examine(
    suspect: Source,
    key: WatermarkKey | Exhibit,
    release: Release,
    other: OtherSide,
    *,
    base: str | None,
    first_seal: bool,
    progress: Progress,
) -> Examination:
    """Run every test of a dispute. Nothing is opened or written. Raise `NoSealError` if there is no case."""
    if other.exhibit:
        _require_not_our_own(other.exhibit, key, release)
    progress("Identifying the suspect's files", 0, 1)
    files = list_files(suspect)
    suspect = replace(suspect, revision=files.commit)
    digests = _weight_digests(suspect, files)
    examined_at = timestamp()
    token = suspect.token
    suspect_weights = RepoSuspect(suspect)
    release_weights = RepoSuspect(release.source)
    progress("Looking for the seal", 0, 1)
    exhibit, in_suspect, opened_at = _test_suspect(suspect_weights, digests, key, first_seal)
    in_release = _test(release_weights, exhibit)
    progress("Comparing the weights", 0, 1)
    comparison = compare(suspect_weights, release_weights, base=base, token=token)
    seal_only = None
    if base and comparison.related:
        ours, before = (Matrices(*Weights(one, "base", token).first()) for one in (release_weights, base))
        seal_only = is_seal_only(ours, before, exhibit)
    if other.exhibit:
        other = replace(other, in_our_release=_test(release_weights, other.exhibit))
    if other.release:
        theirs = RepoSuspect(other.release.source)
        other = replace(other, in_their_release=_test(theirs, exhibit))
        if base:
            with suppress(WrongBaseError):  # Theirs may come from another base.
                other = replace(other, comparison=compare(suspect_weights, theirs, base=base, token=token))
    return Examination(
        suspect=suspect,
        suspect_name=registering.public_name(suspect.name),
        suspect_files=digests,
        examined_at=examined_at,
        exhibit=exhibit,
        opened_at=opened_at,
        release=release,
        base=registering.describe_base(base, token) if base else None,
        in_suspect=in_suspect,
        in_release=in_release,
        comparison=comparison,
        is_seal_only=seal_only,
        other=other,
    )
