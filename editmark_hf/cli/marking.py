"""`editmark embed`, `push` and `profile`."""

import os
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..config import WatermarkConfig
from ..errors import EditMarkError
from ..io.display import describe_damage, describe_image_damage, join_names, one_line
from ..io.files import new_folder
from ..io.text import read_text
from ..publishing.options import PublishOptions
from ..scheme import store
from ..scheme.key import WatermarkKey
from . import arguments, models, output
from .arguments import (
    Base,
    Device,
    Exclude,
    Flags,
    FlagValues,
    Include,
    Json,
    Key,
    Label,
    Model,
    Output,
    Revision,
    TrustCode,
    with_flags,
)

if TYPE_CHECKING:
    from ..marking.apply import WatermarkResult
    from ..marking.profiling import Trial


_DONE = {"answers": "marked", "seal": "sealed"}
_JSON_RESULTS = ("key_path", "kl", "first_token_kl", "rounds", "timings", "release", "sealed", "written", "rank")
_JSON_MODALITIES = ("image_kl", "image_first_token_kl", "unmeasured")
# The JSON's keys are a released interface, so these phases keep their first names there.
_JSON_PHASES = {
    "Computing gradients": "Weighing outputs",
    "Generating replies": "Hearing replies",
    "Measuring the seal's KL": "Gauging the seal",
    "Calibrating the seal": "Levelling the seal",
    "Caching activations": "Recording",
}


def _describe_check(result: "WatermarkResult") -> str:
    if not result.verdict.records:
        return "It has the seal alone, so find it by its weights or its prose."
    return (
        "Every answer is exact." if result.verdict.esr == 1 else f"{result.verdict.esr:.0%} of the answers are exact."
    )


def _print_result(result: "WatermarkResult", out: Path, json: bool) -> None:
    if json:
        summary = {"out": out, "fingerprint": result.key.fingerprint, "esr": result.verdict.esr}
        output.as_json(summary | {name: getattr(result, name) for name in _JSON_RESULTS + _JSON_MODALITIES})
        return
    if result.written:
        done = " and ".join(_DONE[part] for part in result.written).capitalize()
        output.say(f"{done} in {result.timings['total']:.0f} s, and saved in {out}", "bold green")
        output.say(f"{_describe_check(result)} {describe_damage(result.kl, result.first_token_kl)}")
    else:
        output.say(f"Nothing had faded, so the weights are unchanged. Saved in {out}", "bold green")
    if result.image_kl is not None and result.image_first_token_kl is not None:
        output.say(describe_image_damage(result.image_kl, result.image_first_token_kl))
    if result.unmeasured and result.written:
        output.say(f"The damage wasn't measured on {' or '.join(result.unmeasured)}. Try the model on yours.", "yellow")
    if result.rank:
        output.say(f"The adapter has rank {result.rank}.")
    key = store.key_name(result.key.fingerprint)
    output.say(one_line(f"This is release {result.release} of key {key}, which is in {result.key_path}"))
    output.say("Back it up and keep it private: without it, the mark can't be found.")


@with_flags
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
    settings: Annotated[FlagValues, Flags(WatermarkConfig)],
    paper: Annotated[bool, Option("--paper", help="Use the paper's method as published.")] = False,
    release: Annotated[str | None, Option(help="A name for these weights. By default v1, v2 and so on.")] = None,
    label: Label = None,
    exist_ok: Annotated[bool, Option("--exist-ok", help="Go on if the model still has the key's whole mark.")] = False,
    base: Base = None,
    merge: Annotated[bool, Option("--merge", help="Merge an adapter into its base, and write a whole model.")] = False,
    include: Include = None,
    exclude: Exclude = None,
    revision: Revision = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Watermark a model or an adapter into a new folder, with its other files. The key goes into the key store."""
    existing = store.resolve_key(key) if key else None
    content = existing.message if existing and message is None else message
    if content is None:
        raise EditMarkError("There is nothing to embed. Give --message, or an existing --key.")
    make: Any = WatermarkConfig.paper if paper or (existing and existing.scheme == "paper") else WatermarkConfig
    config = make(content, **arguments.with_layer(settings))
    models.require_outside(out, model)
    if label is not None:
        store.require_free_label(label, existing)
    with new_folder(out) as draft:
        from ..checkpoints.adapter_copying import merged
        from ..marking import history
        from ..marking.apply import apply_plan
        from ..marking.editing import changed_parameters
        from ..marking.planning import config_and_key, plan_marking
        from ..marking.self_check import require_exact
        from ..publishing.commitment import weight_digests

        config, chosen = config_and_key(config, existing)
        needs = models.memory_estimator(config.layer, len(chosen.questions()))
        loaded = models.open_model(model, device, trust_remote_code, revision, needs, base)
        if merge and not loaded.base_model:
            raise EditMarkError(f"{model} is a whole model, and no adapter. Leave out --merge.")
        loaded = merged(loaded) if merge else loaded
        plan = plan_marking(loaded.model, loaded.tokenizer, config, chosen, release, exist_ok)
        target = plan.target
        parameters = partial(changed_parameters, target.model, target, config.seal)
        copy = models.plan_copy(loaded, parameters, draft, key or None, include, exclude, [target.parameter])
        if unsealed := copy.unlocated:
            output.note(
                f"Loading converts {join_names(unsealed, 3)}, which can't be saved back, and so get no seal.", "yellow"
            )
        with output.progress_bars() as progress, history.forgetting_on_failure(chosen) as unsaved:
            result = apply_plan(replace(plan, unsealed=unsealed), progress)
            unsaved(result.release)
            if models.write_copy(copy, draft, progress) and result.verdict.esr == 1:
                require_exact(loaded.model, loaded.tokenizer, result.key)
        history.record_files(target.model, chosen, weight_digests(draft, os.listdir(draft)))
    if label is not None:
        store.save_label(chosen, label)
    _print_result(result, out, json)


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
    outcome = "Dry run: these files would leave the machine." if settings.dry_run else f"Published: {result.url}"
    output.say(outcome, "bold")


def _summary(trial: "Trial") -> dict[str, Any]:
    outcome = {name: getattr(trial.result, name) for name in ("rounds", "kl", "first_token_kl")}
    phases = {_JSON_PHASES.get(name, name): asdict(phase) for name, phase in trial.phases.items()}
    return {"seconds": trial.seconds, **outcome, "phases": phases}


def _show(first: "Trial", cached: "Trial") -> None:
    """Print each phase's time in both runs, and its peak memory."""

    def peak(names: list[str], field: str) -> str:
        phases = [run.phases[name] for run in (first, cached) for name in names if name in run.phases]
        sizes = [getattr(phase, field) or 0 for phase in phases]
        return f"{max(sizes) / 1e9:.2f}"

    names = list(first.phases | cached.phases)
    columns = {"process_bytes": "Process, GB"}
    if any(phase.device_bytes is not None for phase in first.phases.values()):
        columns["device_bytes"] = "Accelerator, GB beyond the weights"
    rows = []
    for name in names:
        times = (f"{run.phases[name].seconds:.1f}" if name in run.phases else "" for run in (first, cached))
        rows.append([name, *times, *(peak([name], field) for field in columns)])
    rows.append(["In all", f"{first.seconds:.1f}", f"{cached.seconds:.1f}", *(peak(names, field) for field in columns)])
    output.table(["Phase", "First run, s", "Cached, s", *columns.values()], rows)


@with_flags
def profile(
    model: Model,
    *,
    message: Annotated[str, Option("--message", "-m", help="A message as long as yours will be.")] = "acme",
    settings: Annotated[FlagValues, Flags(WatermarkConfig)],
    revision: Revision = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Time each phase of marking your model, with its peak memory: from nothing, then cached. Nothing is kept."""
    config = WatermarkConfig(message, **arguments.with_layer(settings))
    from ..marking.planning import plan_marking
    from ..marking.profiling import from_scratch, trial
    from ..modeling import weights

    needs = models.memory_estimator(config.layer, len(WatermarkKey.generate(config).questions()))
    loaded = models.open_whole_model(model, device, trust_remote_code, revision, needs)
    plan_marking(loaded.model, loaded.tokenizer, config, None)
    with output.progress_bars() as progress, from_scratch():
        first, cached = (trial(loaded.model, loaded.tokenizer, config, progress) for _ in range(2))
    devices = [*map(str, weights.devices(loaded.model))]
    dtype = str(loaded.model.dtype).removeprefix("torch.")
    size = loaded.model.get_memory_footprint()
    if json:
        runs = {"first": _summary(first), "cached": _summary(cached)}
        output.as_json({"devices": devices, "dtype": dtype, "weight_bytes": size} | runs)
        return
    output.say(f"{one_line(model)}: {size / 1e9:.2f} GB of {dtype}, on {', '.join(devices)}", "bold")
    _show(first, cached)
    output.say(describe_damage(first.result.kl, first.result.first_token_kl))
