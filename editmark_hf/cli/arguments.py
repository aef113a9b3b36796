"""The arguments that several commands share, and deriving a command's flags from an options object."""

import inspect
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

from typer import Argument, Option

from ..errors import EditMarkError
from ..io.reports import require_report_path
from ..scheme import store
from ..scheme.exhibit import Exhibit
from ..scheme.key import WatermarkKey

_KEY_HELP = "A key's file, label or fingerprint. Not needed if the store holds one key."
Key = Annotated[str | None, Option("--key", "-k", envvar="EDITMARK_KEY", help=_KEY_HELP)]
Keys = Annotated[list[str] | None, Option("--key", "-k", envvar="EDITMARK_KEY", help=f"{_KEY_HELP} Repeatable.")]
_OR_EXHIBIT = "A key's file, label or fingerprint, or an exhibit's file. Not needed if the store holds one key."
KeyOrExhibit = Annotated[str | None, Option("--key", "-k", envvar="EDITMARK_KEY", help=_OR_EXHIBIT)]
KeysOrExhibits = Annotated[
    list[str] | None, Option("--key", "-k", envvar="EDITMARK_KEY", help=f"{_OR_EXHIBIT} Repeatable.")
]
Owner = Annotated[str | None, Option(metavar="NAME", help="Your name, for the page. By default, the registered one.")]
Root = Annotated[Path | None, Option(help="The root certificate of a timestamp authority that you trust.")]
AllKeys = Annotated[bool, Option("--all-keys", help="Try every key in the store.")]
Label = Annotated[str | None, Option(help="A name for the key, which --key then accepts.")]
Message = Annotated[
    str | None,
    Option(
        "--message",
        "-m",
        help="What the secret answers spell: 1 to 128 bytes. By default, 4 random ones, which prove as much. "
        "It is private, and `push` refuses files that hold it, so don't use your name.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Alpha = Annotated[float, Option(metavar="P", help="The greatest p-value that counts as a detection.")]
Report = Annotated[Path | None, Option(help="Also write an HTML page here.")]
Model = Annotated[str, Argument(help="A model's or an adapter's folder or Hub repo.")]
Output = Annotated[Path, Argument(help="A new folder for the result.")]
Device = Annotated[str | None, Option(help="Such as cpu or cuda:0. By default, all accelerators.")]
Revision = Annotated[str | None, Option(help="A branch, tag or commit of the repo.")]
Token = Annotated[str | None, Option(help="A Hugging Face token. By default, the one you logged in with.")]
Layer = Annotated[str | None, Option(help="A block's index or a module's name. By default, the marked one.")]
TrustCode = Annotated[bool, Option("--trust-remote-code", help="Run the model's own code on this machine.")]
Include = Annotated[
    list[str] | None,
    Option(metavar="PATH", help="A file, folder or glob to keep that would be left behind. Repeatable."),
]
Exclude = Annotated[
    list[str] | None, Option(metavar="PATH", help="A file, folder or glob to leave behind. Repeatable.")
]
Base = Annotated[
    str | None, Option(metavar="MODEL", help="The model under an adapter. By default, the one that it names.")
]
Column = Annotated[str | None, Option(help="The CSV column that holds the buyers.")]
Encoding = Annotated[str | None, Option(help="The buyers file's code page, such as cp1252, if it isn't Unicode.")]


def open_key(given: str | None, remedy: str = "Name one with --key") -> WatermarkKey:
    """Return the key that `--key` names, or else the store's only key."""
    if given:
        return store.resolve_key(given)
    paths = store.stored_paths()
    if not paths:
        raise EditMarkError("The key store is empty. Give the key's file with --key, or run `editmark keys import`.")
    if len(paths) > 1:
        raise EditMarkError(f"The store holds {len(paths)} keys. {remedy}; see `editmark keys list`.")
    return WatermarkKey.load(paths[0])


def open_key_or_exhibit(given: str | None) -> WatermarkKey | Exhibit:
    return store.resolve_key_or_exhibit(given) if given else open_key(None)


def open_keys(given: list[str] | None, all_keys: bool, *, or_exhibits: bool = False) -> list[Any]:
    """Return the keys that `--key` names and, with `--all-keys`, the store's. A damaged one is never passed over."""
    from_variable = os.environ.get("EDITMARK_KEY", "")
    if given and given == from_variable.split():  # Typer cuts a variable at its spaces, which a path may hold.
        given = [from_variable]
    names = [*filter(None, given or ()), *(store.stored_paths() if all_keys else ())]
    resolve = store.resolve_keys_or_exhibits if or_exhibits else store.resolve_keys
    return resolve(names) if names else [open_key(None, "Name one with --key, or give --all-keys")]


def require_writable(report: Path | None) -> None:
    """Check a report's path before the long work."""
    if report:
        require_report_path(report)


def parse_layer(layer: str | None) -> int | str | None:
    return int(layer) if layer and layer.removeprefix("-").isdecimal() else layer


def with_layer(settings: dict[str, Any]) -> dict[str, Any]:
    """Convert the flags of a WatermarkConfig into its arguments."""
    return settings | {"layer": parse_layer(settings["layer"])}


FlagValues = dict[str, Any]
"""The values of one object's flags, by field."""

_PARSED = (bool, int, float, bool | None, int | None, float | None)  # A field of any other type is given as text.


@dataclass(frozen=True)
class Flags:
    """Makes `Annotated[FlagValues, Flags(kind)]` stand for a flag for each field of `kind` that has a help text."""

    kind: type[Any]
    panel: str | None = None
    only: tuple[str, ...] = ()  # If any are named, the other fields get no flag.
    without: tuple[str, ...] = ()  # Fields that get no flag here.

    def parameters(self) -> Iterator[inspect.Parameter]:
        types = get_type_hints(self.kind)
        for field in (field for field in fields(self.kind) if "help" in field.metadata):
            name = field.name
            if name in self.without or (self.only and name not in self.only):
                continue
            about = field.metadata
            # A switch that is off by default has no --no- form.
            spelling = about.get("spelling") or (field.default is False and f"--{name.replace('_', '-')}")
            spellings = [spelling] if spelling else []
            extras: dict[str, Any] = {key: about.get(key) for key in ("envvar", "metavar")}
            flag = Option(*spellings, help=about["help"], rich_help_panel=self.panel, **extras)
            annotation = Annotated[types[name] if types[name] in _PARSED else str | None, flag]  # type: ignore[valid-type]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the flags in place of each `Flags` parameter, which must be keyword-only."""
    shown: list[inspect.Parameter] = []
    groups: dict[str, list[str]] = {}
    for parameter in inspect.signature(command).parameters.values():
        flags = next((item for item in get_args(parameter.annotation) if isinstance(item, Flags)), None)
        own = list(flags.parameters()) if flags else [parameter]
        shown += own
        if flags:
            groups[parameter.name] = [one.name for one in own]

    @wraps(command)
    def wrapper(**given: Any) -> None:
        gathered = {group: {name: given.pop(name) for name in names} for group, names in groups.items()}
        command(**given, **gathered)

    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    vars(wrapper)["__signature__"] = inspect.Signature(shown)
    return wrapper
