"""The `editmark` command. Commands import torch only once they need it, so `--help` is instant."""

import io
import json
import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

from .. import __version__
from ..errors import EditMarkError, EditMarkWarning, first_line
from . import auditing, buyers, disputes, keys, marking, output, publishing, scanning, verifying

app = typer.Typer(
    help="Watermark a language model, and prove later that it is yours.\n\n"
    "Exit codes: 0 done or detected, 1 not detected, 2 an error, 3 a new find by `scan --new`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # They would print local variables, and so secrets.
)
for command in (marking.embed, publishing.register, marking.push, marking.profile):
    app.command(rich_help_panel="Mark and publish")(command)
for check in (verifying.verify, scanning.scan, verifying.questions, disputes.compare, auditing.audit):
    app.command(rich_help_panel="Check")(check)
for step in (disputes.dossier, disputes.exhibit, publishing.commitment):
    app.command(rich_help_panel="Disputes")(step)
for sale in (buyers.issue, buyers.export, buyers.ledger, verifying.trace):
    app.command(rich_help_panel="Buyers")(sale)
app.add_typer(keys.app, name="keys", rich_help_panel="Keys")


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    if version:
        print(__version__)


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit code. 1 means "not detected" and nothing else, so every failure is 2."""
    arguments = sys.argv[1:] if arguments is None else arguments
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name that the terminal can't show must not fail the command.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", EditMarkWarning)
            warnings.showwarning = lambda message, *_, **__: output.note(f"Warning: {message}", "yellow")
            app(arguments, prog_name="editmark")
    except output.NotFound:
        return 1
    except output.NewlyFound:
        return 3
    except SystemExit as stop:
        return 2 if stop.code else 0
    except Exception as error:
        if not isinstance(error, EditMarkError):
            output.note("".join(traceback.format_tb(error.__traceback__)))
        text = str(error) if isinstance(error, EditMarkError) else f"{type(error).__name__}: {first_line(error)}"
        output.note(f"Error: {text}", "red")
        if "--json" in arguments:
            print(json.dumps({"error": text}))
        return 2
    return 0
