"""`editmark issue`, `export` and `ledger`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..buyers import ledger as ledgers
from ..buyers import names
from ..buyers.questions import BuyerQuestions
from ..errors import EditMarkError
from ..io import homoglyphs
from ..io.files import new_folder, user_path
from ..io.reports import write_report
from ..scheme import store
from ..scheme.key import WatermarkKey
from . import arguments, models, output
from .arguments import Base, Column, Device, Encoding, Exclude, Include, Json, Key, Layer, Model, Output, TrustCode

_LISTED = 100


def issue(
    model: Model,
    out: Annotated[Path, Argument(help="The folder for the patches. Keep it private.")],
    buyers: Annotated[Path | None, Option(help="A text file with a name on each line, or a CSV or JSON file.")] = None,
    buyer: Annotated[list[str] | None, Option(metavar="NAME", help="One buyer's name. Repeatable.")] = None,
    key: Key = None,
    column: Column = None,
    encoding: Encoding = None,
    layer: Layer = None,
    batch_size: Annotated[
        int | None, Option(help="How many buyers to edit for at once. Fewer take less memory.")
    ] = None,
    questions: Annotated[
        bool,
        Option(help="Give each copy only its buyer's seal. That is instant, but only its weights can then be traced."),
    ] = True,
    base: Base = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Make a patch for each buyer from your marked model. Buyers who have one are skipped."""
    opened = arguments.open_key(key)
    listed = [*(ledgers.read_buyers(opened, buyers, column, encoding) if buyers else ()), *(buyer or ())]
    everyone = names.collect(listed, strict=True)
    ledgers.require_distinct_names(opened, everyone, user_path(out))  # Before the model loads, which can take long.
    models.require_outside(out, model)
    from ..buyers.issue import distributed_state, issue_copies

    state = distributed_state()
    question_count = len(BuyerQuestions(opened).questions) * (batch_size or 4)
    needs = models.memory_estimator(arguments.parse_layer(layer), question_count)
    loaded = models.open_model(
        model, device or (str(state.device) if state else None), trust_remote_code, needs=needs, base=base
    )
    with output.progress_bars() as progress:
        paths = issue_copies(
            loaded.model,
            loaded.tokenizer,
            opened,
            everyone.values(),
            out,
            layer=arguments.parse_layer(layer),
            batch_size=batch_size,
            progress=progress,
            questions=questions,
        )
    if json:
        output.as_json(paths)
    else:
        output.table(["Buyer", "Patch"], [(homoglyphs.reveal(name), paths[name].name) for name in [*paths][:_LISTED]])
        if len(paths) > _LISTED:
            output.say(f"And {len(paths) - _LISTED:,} more, which `editmark ledger` lists.")
        output.say(f"The patches are in {out}. Give buyers what `editmark export` makes, and never a patch.")


def _locate_patches(
    key: WatermarkKey, buyer: str, release: str | None, moved_to: Path | None
) -> list[Path | EditMarkError]:
    """Return each of a buyer's patches, or why it can't be had. Raise that if none can."""
    found: list[Path | EditMarkError] = []
    for entry in ledgers.issued_to(key, buyer, release):
        try:
            found.append(ledgers.find_patch(key, entry, moved_to))
        except EditMarkError as error:
            found.append(error)
    if isinstance(found[0], EditMarkError) and not any(isinstance(one, Path) for one in found):
        raise found[0]
    return found


def _fitting_patch(model: Any, patches: list[Path | EditMarkError]) -> Path:
    """Return the newest patch that was issued from this model, among a buyer's of several releases."""
    from ..buyers.patch import fits

    for one in patches:
        if isinstance(one, Path) and (len(patches) == 1 or fits(model, one)):
            return one
    missing = next((f" {one}" for one in patches if isinstance(one, EditMarkError)), "")
    raise EditMarkError(f"None of this buyer's patches was issued from this model. See `editmark ledger`.{missing}")


def export(
    model: Model,
    out: Output,
    buyer: Annotated[
        str | None, Option(metavar="NAME", help="Whose copy to make. The ledger says where their patch is.")
    ] = None,
    patch: Annotated[Path | None, Option(help="The patch's file, instead of --buyer.")] = None,
    patches: Annotated[Path | None, Option(help="With --buyer, the folder that the patches have moved to.")] = None,
    release: Annotated[
        str | None, Option(help="With --buyer, which release. By default, the one that fits the model.")
    ] = None,
    key: Key = None,
    include: Include = None,
    exclude: Exclude = None,
    base: Base = None,
    trust_remote_code: TrustCode = False,
) -> None:
    """Write one buyer's copy of your marked model or adapter, from their patch."""
    if (buyer is None) == (patch is None):
        raise EditMarkError("Say whose copy to make: give either --buyer or --patch.")
    if patch and (patches or release):
        raise EditMarkError(f"--{'patches' if patches else 'release'} is for --buyer. Leave it out with --patch.")
    opened: WatermarkKey | None
    if patch is None:
        opened = arguments.open_key(key)
        candidates = _locate_patches(opened, buyer or "", release, patches)
    else:  # A patch needs no key, so this machine may have none.
        keys = [arguments.open_key(key)] if key else store.stored_keys()
        issuers = [one for one in keys if ledgers.has_issued(one, patch)]
        opened = issuers[0] if issuers else keys[0] if len(keys) == 1 else None
        candidates = [patch]
    models.require_outside(out, model)
    with new_folder(out) as draft:
        from ..buyers.patch import apply_patch, parameters_of
        from ..modeling.preparation import require_writable_weights, text_model

        loaded = models.open_model(model, "cpu", trust_remote_code, base=base)
        require_writable_weights(text_model(loaded.model))
        patch = _fitting_patch(loaded.model, candidates)
        parameters = partial(parameters_of, loaded.model, patch)
        copy = models.plan_copy(loaded, parameters, draft, key or opened, include, exclude)
        apply_patch(loaded.model, patch)
        with output.progress_bars() as progress:
            models.write_copy(copy, draft, progress)
    output.say(f"Saved the buyer's copy in {out}")


def ledger(
    key: Key = None,
    csv: Annotated[Path | None, Option(help="Write the ledger here, safe to open in a spreadsheet.")] = None,
    json: Json = False,
) -> None:
    """Show who got a copy of which release, and when."""
    opened = arguments.open_key(key)
    entries = ledgers.entries(opened)
    if csv:
        output.note(f"Wrote {write_report(csv, ledgers.as_csv(opened))}")
    if json:
        output.as_json([vars(entry) for entry in entries])
    elif not csv:
        rows = [
            (homoglyphs.reveal(entry.buyer), entry.release, entry.issued_at, Path(entry.patch).name)
            for entry in entries
        ]
        output.table(["Buyer", "Release", "Issued", "Patch"], rows)
