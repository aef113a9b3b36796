"""Deriving a command's flags from an options object, so that each option is declared once."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import wraps
from typing import Annotated, Any, get_args, get_type_hints

from typer import Option

Given = dict[str, Any]
"""The values of one object's flags, by field."""

_PARSED = (bool, int, float, bool | None, int | None, float | None)  # A field of any other type is given as text.


@dataclass(frozen=True)
class Flags:
    """`Annotated[Given, Flags(kind)]` stands for a flag for each of the dataclass's fields that has a help text."""

    kind: type[Any]
    panel: str | None = None

    def parameters(self) -> Iterator[inspect.Parameter]:
        types = get_type_hints(self.kind)
        for field in (field for field in fields(self.kind) if "help" in field.metadata):
            name, about = field.name, field.metadata
            # A switch that is off by default has no --no- form.
            spelling = about.get("spelling") or (field.default is False and f"--{name.replace('_', '-')}")
            spellings = [spelling] if spelling else []
            flag = Option(*spellings, help=about["help"], envvar=about.get("envvar"), rich_help_panel=self.panel)
            annotation = Annotated[types[name] if types[name] in _PARSED else str | None, flag]  # type: ignore[valid-type]
            yield inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=field.default, annotation=annotation)


def derived(command: Callable[..., None]) -> Callable[..., None]:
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
