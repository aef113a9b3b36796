"""`editmark embed` and `editmark push`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..config import WatermarkConfig
from ..errors import EditMarkError
from ..io.display import damage_in_words
from ..io.files import new_folder, read_text
from ..publishing.options import PublishOptions
from ..scheme import store
from ..scheme.key import WatermarkKey
from . import arguments, models, output
from .arguments import Device, Json, Key, Model, Output, Revision, TrustCode
from .flags import Flags, Given, derived


@derived
def embed(
    model: Model,
    out: Output,
    *,
    message: Annotated[
        str | None,
        Option(
            "--message", "-m", help="What the mark says, such as your name: 1 to 128 bytes. Each 4 take a question."
        ),
    ] = None,
    key: Annotated[str | None, Option("--key", "-k", help="Embed this existing key, rather than a new one.")] = None,
    settings: Annotated[Given, Flags(WatermarkConfig)],
    paper: Annotated[bool, Option("--paper", help="Use the paper's method as published.")] = False,
    revision: Revision = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Watermark a model into a new folder, with all its other files. The key goes into the key store."""
    existing = store.resolve(key) if key else None
    content = existing.message if existing and message is None else message
    if content is None:
        raise EditMarkError("There is nothing to embed. Give --message, or an existing --key.")
    make: Any = WatermarkConfig.paper if paper or (existing and existing.scheme == "paper") else WatermarkConfig
    config = make(content, **arguments.with_layer(settings))
    models.require_outside(out, model)
    with new_folder(out) as draft:
        from ..marking.apply import apply_editmark, require_exact
        from ..marking.editing import changed_parameters
        from ..modeling.preparation import require_editable

        needs = models.room_to_edit(config.layer, len((existing or WatermarkKey.generate(config)).questions()))
        loaded = models.open_model(model, device, trust_remote_code, revision, needs)
        require_editable(loaded.model, loaded.tokenizer)
        copy = models.plan_copy(loaded, changed_parameters(loaded.model, config), draft, existing)
        with output.progress_bars() as progress:
            result = apply_editmark(loaded.model, loaded.tokenizer, config, key=existing, progress=progress)
            if copy.write(draft, progress):
                require_exact(loaded.model, loaded.tokenizer, result.key)
    if json:
        summary = {"out": out, "key_path": result.key_path, "fingerprint": result.key.fingerprint, "kl": result.kl}
        summary |= {"first_token_kl": result.first_token_kl, "sealed": config.seal}
        output.as_json(summary | {"esr": result.verdict.esr, "rounds": result.rounds, "timings": result.timings})
        return
    output.say(
        f"Marked{' and sealed' * config.seal} in {result.timings['total']:.0f} s, and saved in {out}", "bold green"
    )
    output.say(f"Every answer is exact. {damage_in_words(result.kl, result.first_token_kl)}")
    output.say(f"Key {result.key.fingerprint} is in {result.key_path}")
    output.say("Back it up and keep it private: without it, the mark can't be found.")


@derived
def push(
    folder: Annotated[Path, Argument(help="The marked model's folder.")],
    repo_id: Annotated[str, Argument(help="Such as acme/model.")],
    *,
    key: Key = None,
    how: Annotated[Given, Flags(PublishOptions)],
    max_shard_size: Annotated[str | None, Option(help="Send the weights in shards such as 5GB.")] = None,
    card: Annotated[Path | None, Option(help="A model card. By default the folder's, or else the repo's.")] = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Publish a marked model to the Hub in one commit. The key stays here."""
    given = key or arguments.open_key(None)
    store.resolve(given)
    from ..checkpoints import saving
    from ..publishing import publish

    settings = PublishOptions(**how, card=read_text(card, "card") if card else None)
    with saving.resharded(folder, max_shard_size) as staged:
        result = publish.publish_folder(
            staged, repo_id, given, settings, lambda: saving.reload(staged, trust_remote_code)
        )
    if json:
        output.as_json(vars(result))
        return
    output.table(["File", "Bytes"], [(name, f"{size:,}") for name, size in result.files.items()])
    for name in result.deleted:
        output.say(f"Deleted the stale {output.one_line(name)}")
    outcome = "Dry run: these files would leave the machine." if settings.dry_run else f"Published: {result.url}"
    output.say(outcome, "bold")
