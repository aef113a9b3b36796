"""`editmark register` and `commitment`."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import one_line, pluralise
from ..io.files import user_path
from ..scheme import store
from ..scheme.exhibit import Exhibit, describe_part
from ..scheme.registrations import FILE, TOKEN_FILE
from . import arguments, output
from .arguments import Json, Key, KeyOrExhibit, Root

if TYPE_CHECKING:
    from ..publishing.commitment import Commitment
    from ..publishing.timestamps import Timestamp


def _timestamp(found: "Commitment", root: Path | None) -> "Timestamp | None":
    if not found.stored.token:
        return None
    from ..publishing.timestamps import check_token, read_roots

    return check_token(found.stored.token, found.stored.document, read_roots(root))


def _print_timestamp(stamp: "Timestamp") -> None:
    output.say(one_line(f"Dated {stamp.time} by {stamp.authority}."))
    if not stamp.trusted:
        output.say("Who signed that wasn't checked. For that, give the authority's root certificate with --root.")


def register(
    folder: Annotated[Path, Argument(help="The marked model's folder.")],
    key: Key = None,
    timestamp: Annotated[
        str | None, Option(help="The URL of an RFC 3161 timestamp authority. It is sent only a hash.")
    ] = None,
    owner: Annotated[str | None, Option(help="Your name, as it is to stand in the public file.")] = None,
    base: Annotated[str | None, Option(help="The model that yours was trained from. An adapter names its own.")] = None,
    root: Root = None,
    token: arguments.Token = None,
    json: Json = False,
) -> None:
    """Record a release's digests in editmark.json, and have that dated. Do it before anyone else gets the weights."""
    opened = arguments.open_key(key)
    from ..publishing import registering

    options = registering.RegisterOptions(timestamp=timestamp, root=root, owner=owner, base=base, token=token)
    found = registering.register(folder, opened, options)
    stamp = _timestamp(found, root)
    if json:
        written = [folder / name for name in found.stored.by_name()]
        summary = {"files": written, "sha256": found.stored.digest, "fingerprint": opened.fingerprint}
        output.as_json(summary | {"owner": found.owner, "timestamp": stamp and vars(stamp)})
        return
    count = pluralise(len(found.weights) + len(found.files), "file")
    output.say(one_line(f"Registered {count} of {found.owner or 'an unnamed owner'} in {folder / FILE}"), "bold green")
    if stamp:
        _print_timestamp(stamp)
        output.say(f"The token is {TOKEN_FILE}. `editmark push` publishes both, and the key store has a copy.")
    else:
        output.say("It has no date, and so shows no priority. Run this again with --timestamp URL.", "yellow")
    output.say("Keep these exact files: a dispute needs them.")


def _where(source: Source, weights: str | None, named: Collection[str]) -> Source | None:
    """Return the weights to check. A lone file, such as a dossier's copy, may have none beside it."""
    path = user_path(source.name)
    if weights:  # `revision` belongs to the first of the two that is a repo.
        return replace(source, name=weights, revision=source.revision if path.exists() else None)
    if path.is_file():
        return Source(path.parent) if any((path.parent / name).exists() for name in named) else None
    return replace(source, revision=None if path.exists() else source.revision) if named else None


def commitment(
    source: Annotated[str, Argument(help="A repo, a folder, or an editmark.json.")],
    key: KeyOrExhibit = None,
    weights: Annotated[str | None, Option(help="The repo or folder to hold against it. By default, its own.")] = None,
    root: Root = None,
    base: Annotated[str | None, Option(help="A repo or folder to hold against the base that it names.")] = None,
    revision: arguments.Revision = None,
    token: arguments.Token = None,
    json: Json = False,
) -> None:
    """Check a key or an exhibit, the weights and the date against an editmark.json. With --root, no key is needed.

    Exits 0 if they match, 1 if not, and 2 on an error, such as a token that is forged or damaged.
    """
    from ..publishing.commitment import file_states, read

    theirs = read(source, revision=revision, token=token)
    needs_no_key = not key and (root or (theirs.parts and not store.stored_paths()))
    ours = None if needs_no_key else arguments.open_key_or_exhibit(key)
    if weights and not theirs.weights:
        raise EditMarkError(f"{source} names no weights, so it can't vouch for any. Leave out --weights.")
    if base and not theirs.base:
        raise EditMarkError(f"{source} names no base, so it can't vouch for one. Leave out --base.")
    if root and not theirs.stored.token:
        raise EditMarkError(f"{source} has no {TOKEN_FILE}, so nothing dates it. Get that file, or leave out --root.")
    if isinstance(ours, Exhibit) and not theirs.parts:
        raise EditMarkError(f"{source} lists no parts. Look for the exhibit in its weights, with `editmark verify`.")
    stamp = _timestamp(theirs, root)
    where = _where(Source(source, revision=revision, token=token), weights, theirs.weights)
    states = file_states(theirs.weights | theirs.files, where) if where else {}
    if base and theirs.base:
        of_base = file_states(theirs.base.weights, Source(base, token=token))
        states |= {f"{name} of the base model": state for name, state in of_base.items()}
    if not (ours or states or root):
        raise EditMarkError("There is nothing to check. Give --key, --weights or --root.")
    same = all(state == "same" for state in states.values()) if states else None
    key_matches = ours and theirs.is_for(ours)
    matches = False not in (key_matches, same)
    if json:
        summary = {"matches": matches, "key": ours and ours.commitment, "published": theirs.key}
        details = {"key_matches": key_matches, "weights_match": same, "weights": states}
        output.as_json(summary | details | {"owner": theirs.owner, "timestamp": stamp and vars(stamp)})
    else:
        if isinstance(ours, Exhibit):
            output.say(f"The exhibit is {'' if key_matches else 'not '}the registered {describe_part(ours.part)}.")
        else:
            output.say(f"Key:       {ours.commitment if ours else 'none was given'}\nPublished: {theirs.key}")
        _print_commitment(theirs, stamp, states)
        why = ""
        if key_matches is not False:
            why = ": the key is right, but the files differ" if ours else ": the files differ"
        output.say("MATCH" if matches else f"NO MATCH{why}", "bold")
    if not matches:
        raise output.NotFound


def _print_commitment(found: "Commitment", stamp: "Timestamp | None", states: dict[str, str]) -> None:
    if found.owner:
        output.say(one_line(f"Owner:     {found.owner}"))
    if stamp:
        _print_timestamp(stamp)
    else:
        output.say("It has no timestamp token.")
    if states:
        output.table(["File", "Against the commitment"], states.items())
    elif found.weights:
        output.say("The weights weren't checked. Give their repo or folder with --weights.", "yellow")
    else:
        output.say("This commitment names no weights, so it binds only the key.", "yellow")
