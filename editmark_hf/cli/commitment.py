"""`editmark commitment`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..checkpoints.source import Source
from ..errors import EditMarkError
from . import options, output
from .options import Json, Key


def commitment(
    source: Annotated[str, Argument(help="A repo, a folder, or an editmark.json.")],
    key: Key = None,
    weights: Annotated[str | None, Option(help="The repo or folder to hold against it. By default, its own.")] = None,
    revision: options.Revision = None,
    token: options.Token = None,
    json: Json = False,
) -> None:
    """Check a key and weights against a published commitment. Exits 0 if they match, 1 if not, 2 on an error."""
    from ..publishing.commitment import compare, read

    ours, theirs = options.open_key(key).commitment, read(source, revision=revision, token=token)
    path = Path(source).expanduser()
    if weights and not theirs.weights:
        raise EditMarkError(
            f"The commitment in {source} names no weights, so it can't vouch for any. Leave out --weights."
        )
    where = Source(weights, revision=revision if path.exists() else None, token=token) if weights else None
    if not where and path.is_file():  # Such as the copy that was timestamped.
        where = Source(path.parent) if any((path.parent / name).exists() for name in theirs.weights) else None
    elif not where and theirs.weights:
        where = Source(source, revision=revision, token=token)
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
        output.say(
            "MATCH" if matches else "NO MATCH" + ": the key is right, but the weights differ" * (ours == theirs.key),
            "bold",
        )
    if not matches:
        raise output.NotFound
