"""Options that several commands share, and opening what they name."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import EditMarkError
from ..scheme import store
from ..scheme.key import WatermarkKey

_KEY_HELP = "A key's file or fingerprint. Not needed if the store holds one key."
Key = Annotated[str | None, Option("--key", "-k", envvar="EDITMARK_KEY", help=_KEY_HELP)]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Alpha = Annotated[float, Option(help="The greatest p-value that counts.")]
Report = Annotated[Path | None, Option(help="Also write an HTML page here.")]
Model = Annotated[str, Argument(help="A model's folder or Hub repo.")]
Output = Annotated[Path, Argument(help="A new folder, which appears whole or not at all.")]
Device = Annotated[str | None, Option(help="Such as cpu or cuda:0. By default, all accelerators.")]
Revision = Annotated[str | None, Option(help="A branch, tag or commit of the repo.")]
Token = Annotated[str | None, Option(help="A Hugging Face token. By default, the one you logged in with.")]
Layer = Annotated[str | None, Option(help="A block's index or a module's name. By default, the marked one.")]
TrustCode = Annotated[bool, Option("--trust-remote-code", help="Run the model's own code on this machine.")]
Column = Annotated[str | None, Option(help="The CSV column that holds the buyers.")]
Encoding = Annotated[str | None, Option(help="The buyers file's code page, such as cp1252, if it isn't Unicode.")]


def open_key(given: str | None) -> WatermarkKey:
    if given:
        return store.resolve(given)
    paths = store.stored_paths()
    if not paths:
        raise EditMarkError("The key store is empty. Give the key's file with --key, or run `editmark keys import`.")
    if len(paths) > 1:
        raise EditMarkError(f"The store holds {len(paths)} keys. Name one with --key; see `editmark keys list`.")
    return WatermarkKey.load(paths[0])


def parse_layer(layer: str | None) -> int | str | None:
    return int(layer) if layer and layer.removeprefix("-").isdecimal() else layer


def with_layer(settings: dict[str, Any]) -> dict[str, Any]:
    """The flags of a WatermarkConfig, as its arguments."""
    return settings | {"layer": parse_layer(settings["layer"])}
