"""`editmark exhibit`, `compare` and `dossier`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..checkpoints.source import Source
from ..disputes import exhibits
from ..errors import EditMarkError
from ..io.display import one_line, pluralise
from ..scheme.exhibit import describe_part, parse_part, stored_part
from ..scheme.key import WatermarkKey
from ..scheme.patterns import PARTS
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.opening import is_url
from . import arguments, output
from .arguments import Alpha, Flags, FlagValues, Json, Key, KeyOrExhibit, Output, Root, with_flags

Weights = Annotated[str, Argument(help="A repo, a folder or a GGUF file.")]
Files = Annotated[
    FlagValues,
    Flags(Source, "The suspect's files", only=("revision", "subfolder", "gguf_file", "weights_file", "token")),
]
FirstSeal = Annotated[
    bool, Option("--first-seal", help="Open the seal's first version. It has no parts, so that gives all of it away.")
]
_OUTCOMES = {
    "holds": "THE CLAIM HOLDS, as far as it was tested",
    "incomplete": "THE SUSPECT CARRIES THE SEAL, but the claim is incomplete",
    "fails": "THE CLAIM FAILS",
}


def _note_opened(key: WatermarkKey, part: int) -> None:
    left = pluralise(len(exhibits.unopened_parts(key)), "unopened part")
    output.note(
        f"Later verdicts won't rest on {describe_part(part)}, and the key has {left}. Export your backups again, so "
        "that they know too."
    )


def _source(suspect: str, files: FlagValues) -> Source:
    if is_url(suspect):
        raise EditMarkError("This takes the suspect's weights. Give a repo's id, a folder or a GGUF file, and no URL.")
    return Source(suspect, **files)


def exhibit(
    *,
    key: Key = None,
    out: Annotated[Path, Option(help="A new file for the exhibit.")],
    part: Annotated[int | None, Option(help=f"From 0 to {PARTS - 1}. By default, an unopened one at random.")] = None,
    first_seal: FirstSeal = False,
    json: Json = False,
) -> None:
    """Write one eighth of your seal to a file. Anyone can give that to `verify` as --key, and learns nothing else."""
    opened = arguments.open_key(key)
    chosen = exhibits.choose_part(opened, part, first_seal)
    path = exhibits.write_exhibit(opened, chosen, out)
    _note_opened(opened, chosen)
    if json:
        output.as_json({"out": path, "part": stored_part(chosen), "unopened": exhibits.unopened_parts(opened)})
        return
    output.say(one_line(f"Opened {describe_part(chosen)} in {path}"), "bold")
    output.say("Whoever sees it can erase or plant that part. So first keep the suspect's files, commit and digests.")


@with_flags
def compare(
    suspect: Weights,
    model: Annotated[str, Argument(help="Your model's repo, folder or GGUF file. It needs no mark.")],
    *,
    base: Annotated[
        str | None,
        Option(
            metavar="MODEL", help="What yours was trained from, to measure how much of your changes the suspect holds."
        ),
    ] = None,
    files: Files,
    alpha: Alpha = DEFAULT_ALPHA,
    json: Json = False,
) -> None:
    """Tell whether two models share a training history. Exits 0 if they do, 1 if not, 2 on an error."""
    source = _source(suspect, files)
    from ..lineage import comparing
    from ..suspects.repo import RepoSuspect

    result = comparing.compare(RepoSuspect(source), model, base=base, alpha=alpha, token=source.token)
    if json:
        output.as_json(result.to_dict())
    else:
        output.say(one_line(f"Compared {result.suspect} with {result.model}"))
        output.say("RELATED" if result.related else "NO RELATION FOUND", "bold")
        if result.p_value is not None:
            output.say(f"p = {result.p_value:.2g}")
        if result.share is not None:
            output.say(
                one_line(f"Beyond {result.base}: share = {result.share:.3f}, explained = {result.explained:.3f}")
            )
        output.say(result.summary)
    if not result.related:
        raise output.NotFound


@with_flags
def dossier(
    suspect: Weights,
    out: Output,
    *,
    key: KeyOrExhibit = None,
    release: Annotated[Path, Option(help="The folder of your model, as it was registered.")],
    root: Root = None,
    base: Annotated[
        str | None, Option(metavar="MODEL", help="The public model that both may come from. The accused names it.")
    ] = None,
    other_exhibit: Annotated[Path | None, Option(help="The other side's exhibit, if they claim the model.")] = None,
    other_release: Annotated[Path | None, Option(help="The other side's registered folder.")] = None,
    owner: arguments.Owner = None,
    first_seal: FirstSeal = False,
    files: Files,
    json: Json = False,
) -> None:
    """Write the folder to hand over in a dispute. It opens one part of your seal, and gives away no other secret.

    Exits 0 if the suspect carries the seal and no part of the claim fails, 1 if not, and 2 on an error.
    """
    opened = arguments.open_key_or_exhibit(key)
    source = _source(suspect, files)
    from ..disputes.dossier import PAGE_FILE, DossierOptions, write_dossier
    from ..disputes.examining import NoSealError

    options = DossierOptions(
        release=release,
        owner=owner,
        root=root,
        base=base,
        other_exhibit=other_exhibit,
        other_release=other_release,
        first_seal=first_seal,
    )
    try:
        record = write_dossier(source, out, opened, options, lambda phase, *_: output.note(f"{phase}..."))
    except NoSealError as error:
        if json:
            output.as_json({"outcome": "fails", "reason": str(error), "out": None})
        else:
            output.say(_OUTCOMES["fails"], "bold")
            output.say(f"{error} Nothing was opened or written.")
        raise output.NotFound from None
    if isinstance(opened, WatermarkKey):
        _note_opened(opened, parse_part(record["exhibit"]["part"]))
    if json:
        output.as_json(record | {"out": out})
    else:
        for number, fact in enumerate(record["facts"], 1):
            output.say(f"{number}. {fact['claim']}: {fact['state']}.", "bold")
            output.say(f"   {one_line(fact['reason'])}")
        output.say("")
        output.say(_OUTCOMES[record["outcome"]], "bold")
        output.say(one_line(f"Read {out / PAGE_FILE}, and keep a copy of the suspect's files."))
    if record["outcome"] == "fails":
        raise output.NotFound
