"""`editmark audit`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from ..errors import EditMarkError
from ..io.display import model_name
from . import arguments, models, output
from .arguments import Device, Json, Key, Layer, Model, Report, TrustCode
from .flag_names import with_flag_names


def _parse_strengths(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise EditMarkError(f"{text!r} is not a list of strengths. Write, say, --attack prune=0.3,0.5.") from None


def audit(
    model: Model,
    key: Key = None,
    full: Annotated[bool, Option("--full", help="Every attack at every strength, not the quick set.")] = False,
    attack: Annotated[
        list[str] | None, Option(help="Run only this attack, as in prune or prune=0.3,0.5. Repeatable.")
    ] = None,
    text: Annotated[
        str | None, Option(metavar="PATH", help="A file or data set to fine-tune on and measure perplexity with.")
    ] = None,
    original: Annotated[
        str | None, Option(metavar="MODEL", help="The unmarked model, for the evidence to compare with.")
    ] = None,
    sibling: Annotated[
        str | None, Option(metavar="MODEL", help="Another fine-tune of the same base, to merge with.")
    ] = None,
    base: Annotated[
        str | None,
        Option(
            metavar="MODEL", help="The public base, for a thief to take matrices from. By default, the unmarked model."
        ),
    ] = None,
    prompts: Annotated[
        Path | None, Option(help="Your prompts, to measure the damage on: text, JSON, JSON Lines or CSV.")
    ] = None,
    layer: Layer = None,
    resume: Annotated[
        bool, Option(help="Run every attack again, even if an earlier audit of these weights did.")
    ] = True,
    report: Report = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Learn what your mark survives, and what it did to the model's replies. The model's files don't change."""
    opened = arguments.open_key(key)
    arguments.require_writable(report)
    from ..audit.attacks.catalogue import plan
    from ..audit.damage import read_requests
    from ..audit.report import attack_table, changed_table, damage_table
    from ..audit.run import run_audit

    chosen: dict[str, list[float]] = {}
    for name, _, given in (one.partition("=") for one in attack or ()):
        for _, strength in plan({name: _parse_strengths(given)} if given else [name], full):
            chosen.setdefault(name, []).append(strength)
    # Read before the model loads, so that a bad file fails at once.
    own = prompts and [{"prompt": text, "system": context.system} for text, context in read_requests(prompts, True)]
    needs = models.memory_estimator(arguments.parse_layer(layer), len(opened.questions()))
    loaded = models.open_whole_model(model, device, trust_remote_code, needs=needs)
    roles = {"original": original, "sibling": sibling, "base": base}
    others = {
        role: models.open_whole_model(name, "cpu", trust_remote_code).model for role, name in roles.items() if name
    }
    with output.progress_bars() as progress:
        result = run_audit(
            loaded.model,
            loaded.tokenizer,
            opened,
            full=full,
            attacks=chosen or None,
            text=text,
            prompts=own,
            layer=arguments.parse_layer(layer),
            resume=resume,
            progress=progress,
            **others,
        )
    result = replace(result, model=model_name(model))  # The loader knows a GGUF file only by its folder.
    if json:
        output.as_json(result.to_dict())
    else:
        tables = [[[with_flag_names(cell) for cell in row] for row in attack_table(result, by_kind=False)]]
        if result.damage:
            tables += [damage_table(result.damage), changed_table(result.damage)]
        for header, *rows in (table for table in tables if len(table) > 1):
            output.table(header, rows)
        if not result.damage:
            output.note("To see what the mark did to the model's replies, give the unmarked model with --original.")
    if report:
        output.note(f"Wrote {result.save_report(report)}")
