"""What a program written against the package can rely on, as plain values."""

import dataclasses
import inspect

import typer

import editmark_hf
from editmark_hf.cli import app


def _plain(default):
    return default if isinstance(default, (bool, int, float, str, type(None))) else "an object"


def _parameters(function):
    found = {}
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if not parameter.name.startswith("_"):
            by_place = f" or at {place}" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
            default = "required" if parameter.default is parameter.empty else repr(_plain(parameter.default))
            found[parameter.name] = f"{default}, by name{by_place}"
    return found


def names():
    """Each public function, class and attribute, with its parameters."""
    found = {}
    for name in editmark_hf.__all__:
        item = getattr(editmark_hf, name)
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        found[name] = {} if is_error else _parameters(item)
        fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
        for attribute in [*fields, *vars(item)] if inspect.isclass(item) else ():
            if not attribute.startswith("_"):
                member = getattr(item, attribute, None)
                found[f"{name}.{attribute}"] = _parameters(member) if inspect.isroutine(member) else {}
    return found


def commands(command=None, path="editmark"):
    """Each command, with its arguments and flags."""
    command = command or typer.main.get_command(app)
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    found = {path: {}}
    for p in command.params:
        default = "required" if p.required else repr(_plain(p.default))
        value = "a switch" if getattr(p, "is_flag", False) else "values" if p.multiple else "a value"
        for spelling in [f"argument {arguments.index(p)}"] if p in arguments else [*p.opts, *p.secondary_opts]:
            found[path][spelling] = ", ".join(filter(None, [default, value, p.envvar]))
    for name, inner in getattr(command, "commands", {}).items():
        found |= commands(inner, f"{path} {name}")
    return found
