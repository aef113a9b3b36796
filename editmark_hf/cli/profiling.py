"""`editmark profile`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..config import WatermarkConfig
from ..io.display import damage_in_words
from ..scheme.key import WatermarkKey
from . import arguments, models, output
from .arguments import Device, Json, Model, Revision, TrustCode
from .flags import Flags, Given, derived

if TYPE_CHECKING:
    from ..marking.profiling import Trial


def _summary(trial: "Trial") -> dict[str, Any]:
    outcome = {name: getattr(trial.result, name) for name in ("rounds", "kl", "first_token_kl")}
    return {"seconds": trial.seconds, **outcome, "phases": {name: asdict(one) for name, one in trial.phases.items()}}


def _show(first: "Trial", cached: "Trial") -> None:
    def peak(names: list[str], field: str) -> str:
        sizes = [
            getattr(run.phases[name], field) or 0 for run in (first, cached) for name in names if name in run.phases
        ]
        return f"{max(sizes) / 1e9:.2f}"

    names = list(first.phases | cached.phases)
    gauges = {"process_bytes": "Process, GB"}
    if any(phase.device_bytes is not None for phase in first.phases.values()):
        gauges["device_bytes"] = "Accelerator, GB beyond the weights"
    rows = []
    for name in names:
        times = (f"{run.phases[name].seconds:.1f}" if name in run.phases else "" for run in (first, cached))
        rows.append([name, *times, *(peak([name], field) for field in gauges)])
    rows.append(["In all", f"{first.seconds:.1f}", f"{cached.seconds:.1f}", *(peak(names, field) for field in gauges)])
    output.table(["Phase", "First run, s", "Cached, s", *gauges.values()], rows)


@derived
def profile(
    model: Model,
    *,
    message: Annotated[str, Option("--message", "-m", help="A message as long as yours will be.")] = "acme",
    settings: Annotated[Given, Flags(WatermarkConfig)],
    revision: Revision = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Time each phase of marking your model, with its peak memory: from nothing, then cached. Nothing is kept."""
    config = WatermarkConfig(message, **arguments.with_layer(settings))
    from ..marking.profiling import from_scratch, trial
    from ..modeling import weights
    from ..modeling.preparation import require_editable

    needs = models.room_to_edit(config.layer, len(WatermarkKey.generate(config).questions()))
    loaded = models.open_model(model, device, trust_remote_code, revision, needs)
    require_editable(loaded.model, loaded.tokenizer)
    with output.progress_bars() as progress, from_scratch():
        first, cached = (trial(loaded.model, loaded.tokenizer, config, progress) for _ in range(2))
    devices, dtype = [*map(str, weights.devices(loaded.model))], str(loaded.model.dtype).removeprefix("torch.")
    size = loaded.model.get_memory_footprint()
    if json:
        runs = {"first": _summary(first), "cached": _summary(cached)}
        output.as_json({"devices": devices, "dtype": dtype, "weight_bytes": size} | runs)
        return
    output.say(f"{output.one_line(model)}: {size / 1e9:.2f} GB of {dtype}, on {', '.join(devices)}", "bold")
    _show(first, cached)
    output.say(damage_in_words(first.result.kl, first.result.first_token_kl))
