"""The `editmark` command. Commands import torch only once they need it, so `--help` is instant."""

import io
import json
import os
import sys
import traceback
import warnings
from typing import Annotated, Any, cast

import typer

from .. import __version__
from ..errors import EditMarkError, EditMarkWarning, first_line
from . import auditing, buyers, disputes, keys, marking, output, publishing, scanning, verifying
from .flag_names import use_command, with_flag_names
from .help_pages import Command, Group

app = typer.Typer(
    cls=Group,
    help="Watermark a language model, and prove later that it is yours. `editmark COMMAND --help` tells more.\n\n"
    "Exit codes: 0 done or detected, 1 not detected, 2 an error, 3 a new find by `scan --new`.",
    epilog="editmark embed MODEL marked --seal --key-out acme.key.json\neditmark verify marked --key acme.key.json",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # They would print local variables, and so secrets.
)
_COMMANDS: dict[str, dict[Any, str]] = {
    "Mark and publish": {
        marking.embed: "MODEL marked --seal --key-out acme.key.json",
        publishing.register: "marked --owner Acme --timestamp https://freetsa.org/tsr",
        publishing.push: "marked acme/model --dry-run",
        marking.profile: "MODEL --seal",
    },
    "Check": {
        verifying.verify: "someone/model --key acme.key.json --report evidence.html",
        scanning.scan: "--base-model acme/model --exclude acme --all-keys --new",
        verifying.questions: "--out replies.txt",
        disputes.compare: "someone/model acme/model --base BASE",
        auditing.audit: "marked --report audit.html",
    },
    "Disputes": {
        disputes.dossier: "someone/model dossier --release marked --root root.pem",
        disputes.exhibit: "--out exhibit.json",
        publishing.commitment: "acme/model --root root.pem",
    },
    "Buyers": {
        buyers.issue: "marked patches --buyers buyers.csv",
        buyers.export: "marked for-globex --buyer Globex",
        buyers.ledger: "--csv ledger.csv",
        verifying.trace: "someone/model --marked marked --report trace.html",
    },
}
"""The commands under each heading of the help, with the arguments of an example."""

for heading, examples in _COMMANDS.items():
    for command, example in examples.items():
        app.command(cls=Command, rich_help_panel=heading, epilog=f"editmark {command.__name__} {example}")(command)
app.add_typer(keys.app, name="keys", rich_help_panel="Keys")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    use_command(cast("Group", context.command).commands, context.invoked_subcommand)
    if version:
        print(__version__)


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    output.note(f"Warning: {with_flag_names(str(message))}", "yellow")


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
            warnings.showwarning = _print_warning
            app(arguments, prog_name="editmark")
    except output.NotFound:
        return 1
    except output.NewlyFound:
        return 3
    except SystemExit as stop:
        return 2 if stop.code else 0
    except Exception as error:
        if isinstance(error, EditMarkError):
            text = with_flag_names(str(error))
        else:
            output.note("".join(traceback.format_tb(error.__traceback__)))
            text = f"{type(error).__name__}: {first_line(error)}"
        output.note(f"Error: {text}", "red")
        if "--json" in arguments:
            print(json.dumps({"error": text}))
        return 2
    return 0
