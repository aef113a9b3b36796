"""`editmark commitment`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Annotated

from typer import Argument, Option

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.files import user_path
from . import arguments, output
from .arguments import Json, Key


def _where(source: Source, weights: str | None, named: Collection[str]) -> Source | None:
    """Return the weights to check. A lone file, such as the copy that was timestamped, may have none beside it."""
    path = user_path(source.name)
    if weights:  # `revision` belongs to the first of the two that is a repo.
        return replace(source, name=weights, revision=source.revision if path.exists() else None)
    if path.is_file():
        return Source(path.parent) if any((path.parent / name).exists() for name in named) else None
    return source if named else None


def commitment(
    source: Annotated[str, Argument(help="A repo, a folder, or an editmark.json.")],
    key: Key = None,
    weights: Annotated[str | None, Option(help="The repo or folder to hold against it. By default, its own.")] = None,
    revision: arguments.Revision = None,
    token: arguments.Token = None,
    json: Json = False,
) -> None:
    """Check a key and weights against a published commitment. Exits 0 if they match, 1 if not, 2 on an error."""
    from ..publishing.commitment import compare, read

    ours = arguments.open_key(key).commitment
    theirs = read(source, revision=revision, token=token)
    if weights and not theirs.weights:
        raise EditMarkError(f"{source} names no weights, so it can't vouch for any. Leave out --weights.")
    where = _where(Source(source, revision=revision, token=token), weights, theirs.weights)
    states = compare(theirs, where) if where else {}
    same = all(state == "same" for state in states.values()) if states else None
    matches = ours == theirs.key and same is not False
    if json:
        details = {"key_matches": ours == theirs.key, "weights_match": same, "weights": states}
        output.as_json({"matches": matches, "key": ours, "published": theirs.key} | details)
    else:
        output.say(f"Key:       {ours}\nPublished: {theirs.key}")
        if states:
            output.table(["Weights", "Against the commitment"], states.items())
        elif theirs.weights:
            output.say("The weights weren't checked. Give their repo or folder with --weights.", "yellow")
        else:
            output.say("This commitment names no weights, so it binds only the key.", "yellow")
        why = ": the key is right, but the weights differ" if ours == theirs.key else ""
        output.say("MATCH" if matches else f"NO MATCH{why}", "bold")
    if not matches:
        raise output.NotFound
