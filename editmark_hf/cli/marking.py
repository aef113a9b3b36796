"""`editmark embed` and `profile`."""

import os
import shlex
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..config import WatermarkConfig
from ..errors import EditMarkError
from ..io.display import describe_damage, describe_image_damage, join_names, one_line
from ..io.files import new_folder, require_folder, user_path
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
    Label,
    Message,
    Model,
    Output,
    Revision,
    TrustCode,
    with_flags,
)

if TYPE_CHECKING:
    from ..marking.apply import WatermarkResult
    from ..marking.profiling import Trial


_SEAL_SETTINGS = ("seal", "questions")
_TUNING = "For tuning, which is seldom needed"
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
        "Every secret answer is exact."
        if result.verdict.esr == 1
        else f"{result.verdict.esr:.0%} of the secret answers are exact."
    )


def _print_result(result: "WatermarkResult", out: Path, key_out: Path | None, json: bool) -> None:
    if json:
        summary = {"out": out, "key_out": key_out, "fingerprint": result.key.fingerprint, "esr": result.verdict.esr}
        output.as_json(summary | {name: getattr(result, name) for name in _JSON_RESULTS + _JSON_MODALITIES})
        return
    if result.written:
        done = " and ".join(_DONE[part] for part in result.written).capitalize()
        output.say(f"{done} in {result.timings['total']:.0f} s, and saved in {out}", "bold green")
        output.say(_describe_check(result))
        output.say(describe_damage(result.kl, result.first_token_kl))
    else:
        output.say(f"Nothing had faded, so the weights are unchanged. Saved in {out}", "bold green")
    if result.image_kl is not None and result.image_first_token_kl is not None:
        output.say(describe_image_damage(result.image_kl, result.image_first_token_kl))
    if result.unmeasured and result.written:
        output.say(f"The damage wasn't measured on {' or '.join(result.unmeasured)}. Try the model on yours.", "yellow")
    if result.rank:
        output.say(f"The adapter has rank {result.rank}.")
    key = store.key_name(result.key.fingerprint)
    output.say(one_line(f"This is release {result.release} of key {key}."))
    output.say(
        one_line(f"The key is in {key_out}, and in the key store." if key_out else f"The key is in {result.key_path}")
    )
    output.say("Back it up and keep it private: without it, the mark can't be found.")


def _warn_of_no_seal(result: "WatermarkResult", out: Path) -> None:
    words = [
        "editmark",
        "embed",
        str(out),
        f"{out}-sealed",
        "--key",
        result.key.fingerprint,
        "--seal",
        "--no-questions",
    ]
    output.note(
        "This model has no seal. So `editmark scan` can't find its copies, a dispute means handing over the key, and "
        "a thief who replaces one layer is rid of the mark. To add the seal before you publish, run:\n"
        f"  {one_line(shlex.join(words))}",
        "yellow",
    )


def _require_place_for_key(path: Path, existing: WatermarkKey | None, folders: list[Path]) -> None:
    """Check --key-out before the long work."""
    target = user_path(path).resolve()
    for folder in folders:
        if target.is_relative_to(user_path(folder).resolve()):
            raise EditMarkError(
                f"--key-out would put the key into {folder}, which may get published. Choose another place."
            )
    if target.is_dir():
        raise EditMarkError(f"--key-out is the folder {path}. Name a file, such as acme.key.json.")
    if target.exists() and not existing:
        raise EditMarkError(f"{path} already exists. To use that key again, give it with --key. Or name a new file.")
    require_folder(target.parent)
    if target.exists() and existing:
        existing.save(target)  # This writes nothing, and fails if the file holds anything but that key.


def _save_key(result: "WatermarkResult", path: Path) -> Path:
    try:
        return result.key.save(path)
    except EditMarkError as error:
        raise EditMarkError(f"{error} The model is saved, and its key is in {result.key_path}") from None


@with_flags
def embed(
    model: Model,
    out: Output,
    *,
    seal: Annotated[FlagValues, Flags(WatermarkConfig, only=_SEAL_SETTINGS)],
    key: Annotated[str | None, Option("--key", "-k", help="Use this existing key, rather than a new one.")] = None,
    key_out: Annotated[Path | None, Option(help="Also save the key in this file, outside the model's folders.")] = None,
    label: Label = None,
    message: Message = None,
    release: Annotated[str | None, Option(help="A name for these weights. By default v1, v2 and so on.")] = None,
    exist_ok: Annotated[bool, Option("--exist-ok", help="Go on if the model still has the key's whole mark.")] = False,
    base: Base = None,
    merge: Annotated[bool, Option("--merge", help="Merge an adapter into its base, and write a whole model.")] = False,
    include: Include = None,
    exclude: Exclude = None,
    revision: Revision = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
    settings: Annotated[FlagValues, Flags(WatermarkConfig, _TUNING, without=_SEAL_SETTINGS)],
    paper: Annotated[
        bool, Option("--paper", help="Use the EditMark paper's method, for comparison.", rich_help_panel=_TUNING)
    ] = False,
) -> None:
    """Watermark a model or an adapter. A marked copy of its folder is written, and the key goes into the key store."""
    existing = store.resolve_key(key) if key else None
    make: Any = WatermarkConfig.paper if paper or (existing and existing.scheme == "paper") else WatermarkConfig
    config = make(message, **seal, **arguments.with_layer(settings))
    if key_out:
        _require_place_for_key(key_out, existing, [out, Path(model)])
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
    _print_result(result, out, key_out and _save_key(result, key_out), json)
    if not result.sealed:
        _warn_of_no_seal(result, out)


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
    """Measure the time and memory of marking your model. It is marked twice, the second time from the cache.

    No key, mark or cache is kept.
    """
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
