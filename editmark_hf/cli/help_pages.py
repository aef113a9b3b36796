"""The layout of `--help`. Typer's own shows Python's types, and leaves little of a narrow terminal for the text."""

import inspect
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

from typer.core import TyperCommand, TyperGroup

_VALUE_NAMES = {int: "N", float: "NUMBER", Path: "PATH"}
_FLAG_COLUMNS = 24

Row = tuple[str, str, str]
"""An entry's heading, its spelling and its text."""


def _heading(entry: Any, default: str) -> str:
    return entry.rich_help_panel if isinstance(entry.rich_help_panel, str) else default


def _value_name(command: Any, option: Any) -> str:
    """Return the word that stands for a flag's value: its metavar, one for its type, or else the flag's last word."""
    declared = get_args(inspect.signature(command.callback).parameters[option.name].annotation)[0]
    by_type = (_VALUE_NAMES.get(kind) for kind in get_args(declared) or [declared])
    return option.metavar or next(filter(None, by_type), option.name.rpartition("_")[2].upper())


def _option_row(command: Any, option: Any) -> Row:
    """Describe a flag as it is typed. Of a switch that is on by default, only the form that turns it off is shown."""
    words = [option.help]
    if option.is_flag:
        spelling = ", ".join(option.secondary_opts if option.default is True else option.opts + option.secondary_opts)
    else:
        spelling = f"{', '.join(sorted(option.opts, key=len))} {_value_name(command, option)}"
        if option.required:
            words.append("Required.")
        elif option.default is not None:
            words.append(f"By default, {str(option.default).removesuffix('.0')}.")
    if option.envvar:
        words.append(f"Also read from ${option.envvar}.")
    return _heading(option, "Options"), spelling, " ".join(words)


def _write_page(command: Any, context: Any, formatter: Any, first_rows: Iterable[Row]) -> None:
    options = (one for one in command.get_params(context) if one.param_type_name == "option" and not one.hidden)
    sections: dict[str, list[tuple[str, str]]] = {}
    for heading, spelling, text in [*first_rows, *(_option_row(command, option) for option in options)]:
        sections.setdefault(heading, []).append((spelling, text))
    command.format_usage(context, formatter)
    formatter.write_paragraph()
    formatter.write_text(inspect.cleandoc(command.help))
    for heading, entries in sections.items():
        with formatter.section(heading):
            formatter.write_dl(entries, col_max=_FLAG_COLUMNS)
    if command.epilog:
        with formatter.section("Example"):
            for line in command.epilog.splitlines():
                formatter.write(f"  {line}\n")


class Command(TyperCommand):
    def _arguments(self) -> dict[str, Any]:
        arguments: list[Any] = [one for one in self.params if one.param_type_name == "argument"]
        return {one.name.upper(): one for one in arguments}

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [*(name if one.required else f"[{name}]" for name, one in self._arguments().items()), "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _write_page(self, ctx, formatter, [("Arguments", name, one.help) for name, one in self._arguments().items()])


class Group(TyperGroup):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["COMMAND", "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        rows = []
        for name, command in self.commands.items():
            first_sentence = " ".join((command.help or "").split()).partition(". ")[0].removesuffix(".")
            rows.append((_heading(command, "Commands"), name, f"{first_sentence}."))
        _write_page(self, ctx, formatter, rows)
