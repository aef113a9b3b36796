"""`editmark register`, `push` and `commitment`."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import one_line, pluralise
from ..io.files import user_path
from ..io.text import read_text
from ..publishing.options import PublishOptions
from ..scheme import store
from ..scheme.exhibit import Exhibit, describe_part
from ..scheme.registrations import FILE, TOKEN_FILE
from . import arguments, output
from .arguments import Base, Exclude, Flags, FlagValues, Include, Json, Key, KeyOrExhibit, Root, TrustCode, with_flags

if TYPE_CHECKING:
    from ..publishing.commitment import Commitment
    from ..publishing.publish import Publication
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
        str | None, Option(metavar="URL", help="The URL of an RFC 3161 timestamp authority. It is sent only a hash.")
    ] = None,
    owner: Annotated[
        str | None, Option(metavar="NAME", help="Your name, as it is to stand in the public file.")
    ] = None,
    base: Annotated[
        str | None, Option(metavar="MODEL", help="The model that yours was trained from. An adapter names its own.")
    ] = None,
    root: Root = None,
    token: arguments.Token = None,
    json: Json = False,
) -> None:
    """Record a release's digests, and get a trusted timestamp. Do it before anyone else gets the weights."""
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


def _print_card(card: str, is_new: bool) -> None:
    output.say("The card, unless the repo has one for our section to go into:" if is_new else "The card:")
    for line in card.splitlines():
        output.say(f"  | {one_line(line)}".rstrip())
    output.say("")


def _print_checks(result: "Publication", options: PublishOptions) -> None:
    """Print what was found in the saved files, and what an owner may want to change before they go out."""
    answers = "none" if result.esr is None else f"{result.esr:.0%} exact, asked of the saved files"
    seal = "found in the saved weights" if result.sealed else "NONE, so scans and disputes won't work"
    if result.private:
        visibility = "private"
    elif options.dry_run:
        visibility = "PUBLIC, unless the repo exists and is private. Add --private to hide a new one"
    else:
        visibility = "public"
    if options.timestamp is not None and options.dry_run:
        timestamp = "it will be asked for"
    elif options.timestamp is not None or TOKEN_FILE in result.files:
        timestamp = "yes"
    elif options.disclose:
        timestamp = "none. To show later that you had these weights first, add --timestamp URL"
    else:
        timestamp = "none is published"
    checks = {"Answers": answers, "Seal": seal, "Secrets": "none in these files", "Timestamp": timestamp}
    for name, value in (checks | {"Visibility": visibility}).items():
        output.say(f"{name + ':':<12}{value}.")


@with_flags
def push(
    folder: Annotated[Path, Argument(help="The marked model's folder.")],
    repo_id: Annotated[str, Argument(help="Such as acme/model.")],
    *,
    key: Key = None,
    how: Annotated[FlagValues, Flags(PublishOptions)],
    max_shard_size: Annotated[str | None, Option(help="Send the weights in shards such as 5GB.")] = None,
    card: Annotated[Path | None, Option(help="A model card. By default the folder's, or else the repo's.")] = None,
    include: Include = None,
    exclude: Exclude = None,
    base: Base = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Publish a marked model or adapter to the Hub in one commit. The key stays here."""
    given = key or arguments.open_key(None)
    store.resolve_key(given)
    from ..checkpoints import saving
    from ..publishing import publish

    settings = PublishOptions(
        **how, card=read_text(card, "card") if card else None, include=include or (), exclude=exclude or (), base=base
    )
    with saving.resharded(folder, max_shard_size) as staged:
        reload = partial(saving.reload, staged, trust_remote_code, base)
        result = publish.publish_folder(staged, repo_id, given, settings, reload)
    if json:
        output.as_json(vars(result))
        return
    output.table(["File", "Bytes"], [(name, f"{size:,}") for name, size in result.files.items()])
    for name in result.deleted:
        output.say(f"Deleted the stale {one_line(name)}")
    if settings.dry_run:
        _print_card(result.card, is_new=not (card or (folder / "README.md").is_file()))
    _print_checks(result, settings)
    output.say("Dry run: nothing was sent." if settings.dry_run else f"Published: {result.url}", "bold")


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
    weights: Annotated[
        str | None, Option(metavar="MODEL", help="The repo or folder whose files to check. By default, SOURCE.")
    ] = None,
    root: Root = None,
    base: Annotated[
        str | None, Option(metavar="MODEL", help="A repo or folder to check against the registered base model.")
    ] = None,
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
