"""`editmark audit`."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from ..errors import EditMarkError
from ..files import require_folder
from . import options, output
from .options import Device, Json, Key, Layer, Model, Report, TrustCode


def _strengths(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise EditMarkError(f"{text!r} is not a list of strengths. Write, say, --attack prune=0.3,0.5.") from None


def audit(
    model: Model,
    key: Key = None,
    full: Annotated[bool, Option("--full", help="Every attack at every strength, not the quick set.")] = False,
    attack: Annotated[list[str] | None, Option(help="Run only this, as in prune or prune=0.3,0.5. Repeatable.")] = None,
    text: Annotated[str | None, Option(help="A file or data set to fine-tune on and measure perplexity with.")] = None,
    original: Annotated[str | None, Option(help="The unmarked model, if the mark was made elsewhere.")] = None,
    layer: Layer = None,
    resume: Annotated[bool, Option(help="Reuse what an earlier audit of the same weights finished.")] = True,
    report: Report = None,
    device: Device = None,
    trust_remote_code: TrustCode = False,
    json: Json = False,
) -> None:
    """Attack your marked model, to learn what its mark survives. Its files don't change."""
    opened = options.open_key(key)
    if report:
        require_folder(report.parent)
    from ..audit.catalogue import plan
    from ..audit.run import run_audit

    chosen: dict[str, list[float]] = {}
    for name, _, given in (one.partition("=") for one in attack or ()):
        for _, strength in plan({name: _strengths(given)} if given else [name], full):
            chosen.setdefault(name, []).append(strength)
    loaded = options.open_model(model, device, trust_remote_code)
    unmarked = options.open_model(original, "cpu", trust_remote_code).model if original else None
    with output.progress_bars() as progress:
        result = run_audit(
            loaded.model,
            loaded.tokenizer,
            opened,
            full=full,
            attacks=chosen or None,
            text=text,
            original=unmarked,
            layer=options.parse_layer(layer),
            resume=resume,
            progress=progress,
        )
    result = replace(result, model=model)  # The loader knows a repo only by its folder in the cache.
    if json:
        output.as_json(result.to_dict())
    else:
        header, *rows = result._table()
        output.table(header, rows)
    if report:
        output.note(f"Wrote {result.save_report(report)}")
