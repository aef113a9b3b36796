"""Writing a dossier: the folder that a claimant hands over. It holds one part of the seal, and no other secret."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..checkpoints.source import Source
from ..config import RELEASE
from ..errors import EditMarkError
from ..evidence.verdict import Verdict
from ..io.display import render_template
from ..io.files import PathLike, new_folder, write_file
from ..io.progress import Progress
from ..lineage.comparing import Comparison
from ..publishing.leaks import LeakScanner
from ..publishing.timestamps import read_roots
from ..scheme import store
from ..scheme.exhibit import Exhibit, describe_part, stored_part
from ..scheme.key import WatermarkKey
from ..scheme.opened_parts import open_part
from ..scheme.registrations import FILE, TOKEN_FILE
from . import claim, commands
from .claim import Fact
from .examining import Examination, OtherSide, Release, examine, open_release
from .exhibits import warn_if_none_is_left

FORMAT = "editmark-dossier"
VERSION = 1
PAGE_FILE = "dossier.html"
_CONTENTS = {
    PAGE_FILE: "This page.",
    commands.EXHIBIT_FILE: "The opened part of the seal, which stands in for the claimant's key.",
    commands.OTHER_EXHIBIT_FILE: "The other side's exhibit.",
    FILE: "The registration: the digests of the claimant's files.",
    TOKEN_FILE: "The timestamp authority's signed token for the registration, as in RFC 3161.",
    commands.SUSPECT_DIGESTS_FILE: "The digests of the suspect's weight files.",
    commands.RELEASE_DIGESTS_FILE: "The registration's digests, as sha256sum reads them.",
    "results.json": "Every result, for programs.",
    "repeat.sh": "The commands that repeat the tests.",
    "notice.txt": "A draft of a copyright notice to the Hugging Face Hub.",
}


@dataclass(frozen=True, repr=False, kw_only=True)
class DossierOptions:
    release: PathLike
    owner: str | None = None  # By default, the registration's.
    root: PathLike | None = None
    base: str | None = None
    other_exhibit: PathLike | None = None
    other_release: PathLike | None = None
    first_seal: bool = False


def _seal_result(verdict: Verdict | None) -> dict[str, Any] | None:
    if verdict is None:
        return None
    details = verdict.evidence["weights"].details
    figures = {name: details[name] for name in ("z", "weights", "tries")}
    return {"detected": verdict.detected, "provable": verdict.provable, "p_value": verdict.p_value, **figures}


def _comparison_result(result: Comparison | None) -> dict[str, Any] | None:
    names = ("related", "p_value", "share", "explained", "similarity")
    return None if result is None else {name: getattr(result, name) for name in names}


def _release_result(release: Release | None) -> dict[str, Any] | None:
    if release is None:
        return None
    return {
        "name": release.name,
        "owner": release.registration.owner,
        "registration_sha256": release.registration.stored.digest,
        "timestamp": release.timestamp and vars(release.timestamp),
        "weights": release.registration.weights,
    }


def results(found: Examination, facts: Sequence[Fact], owner: str | None) -> dict[str, Any]:
    """Return the content of `results.json`."""
    suspect = {"name": found.suspect_name, "revision": found.suspect.revision, "subfolder": found.suspect.subfolder}
    exhibit = {"part": stored_part(found.exhibit.part), "commitment": found.exhibit.commitment}
    return {
        "format": FORMAT,
        "version": VERSION,
        "software": RELEASE,
        "examined_at": found.examined_at,
        "claimant": owner,
        "outcome": claim.outcome(found, facts),
        "facts": [vars(fact) for fact in facts],
        "suspect": suspect | {"weights": found.suspect_files},
        "release": _release_result(found.release),
        "base": found.base and vars(found.base),
        "exhibit": exhibit | {"opened_at": found.opened_at},
        "seal_in_suspect": _seal_result(found.in_suspect),
        "seal_in_release": _seal_result(found.in_release),
        "comparison": _comparison_result(found.comparison),
        "release_is_base_with_watermark": found.is_seal_only,
        "other_side": {
            "release": _release_result(found.other.release),
            "their_seal_in_release": _seal_result(found.other.in_our_release),
            "seal_in_their_release": _seal_result(found.other.in_their_release),
            "comparison": _comparison_result(found.other.comparison),
        },
    }


def _files(found: Examination, record: dict[str, Any]) -> dict[str, bytes]:
    """Return each file of the dossier. A claim that fails gets no notice."""
    steps = commands.repeat_steps(found)
    registration = found.release.registration
    values = {"steps": steps, "variables": commands.variables_of(steps), "part": describe_part(found.exhibit.part)}
    values |= {"record": record}
    texts = {
        commands.EXHIBIT_FILE: found.exhibit.text(),
        commands.SUSPECT_DIGESTS_FILE: commands.digest_list(found.suspect_files),
        "results.json": json.dumps(record, indent=2) + "\n",
        "repeat.sh": render_template("disputes/repeat.txt", **values),
    }
    if found.other.exhibit:
        texts[commands.OTHER_EXHIBIT_FILE] = found.other.exhibit.text()
    if not registration.parts:
        texts[commands.RELEASE_DIGESTS_FILE] = commands.digest_list(registration.weights)
    if record["outcome"] != "fails":
        texts["notice.txt"] = render_template("disputes/notice.txt", **values)
    files = {name: text.encode() for name, text in texts.items()} | registration.stored.by_name()
    contents = {name: text for name, text in _CONTENTS.items() if name in files or name == PAGE_FILE}
    return files | {PAGE_FILE: render_template("disputes/page.html", contents=contents, **values).encode()}


def _require_no_secret(files: dict[str, bytes], key: WatermarkKey | Exhibit, shown: Sequence[Exhibit]) -> None:
    scanner = LeakScanner(key if isinstance(key, WatermarkKey) else None, shown)
    for name, data in files.items():
        if secret := scanner.secret_in(data):
            raise EditMarkError(
                f"No dossier was written: its {name} would hold {secret}. Take that out of the names that you gave."
            )


def _other_side(options: DossierOptions, token: str | bool | None) -> OtherSide:
    exhibit = None
    if options.other_exhibit is not None:
        exhibit = store.read_exhibit(options.other_exhibit)
    if options.other_release is None:
        return OtherSide(exhibit)
    return OtherSide(exhibit, open_release(options.other_release, exhibit, read_roots(options.root), token))


def write_dossier(
    suspect: Source, out: PathLike, key: WatermarkKey | Exhibit, options: DossierOptions, progress: Progress
) -> dict[str, Any]:
    """Examine a suspect, write the dossier into a new folder, and return its results.

    The part is recorded as open just before its exhibit is written, so a run that fails earlier costs none.
    """
    with new_folder(out) as draft:
        progress("Checking the registration", 0, 1)
        release = open_release(options.release, key, read_roots(options.root), suspect.token)
        other = _other_side(options, suspect.token)
        found = examine(
            suspect, key, release, other, base=options.base, first_seal=options.first_seal, progress=progress
        )
        record = results(found, claim.judge(found), options.owner or release.registration.owner)
        files = _files(found, record)
        _require_no_secret(files, key, [found.exhibit, *filter(None, [other.exhibit])])
        if isinstance(key, WatermarkKey):
            open_part(key, found.exhibit.part, found.suspect_files, found.opened_at or "")
            warn_if_none_is_left(key, found.exhibit.part)
        for name, data in files.items():
            write_file(Path(draft, name), data, private=False)
    return record
