"""`editmark keys`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from ..config import WatermarkConfig
from ..errors import EditMarkError
from ..io.display import message_text, one_line
from ..io.files import user_path
from ..io.text import decode_text
from ..scheme import store
from ..scheme.key import MAX_FILE_BYTES, WatermarkKey, parse_key
from . import output
from .arguments import Json

app = Typer(help="List, show, make, back up and restore keys.", no_args_is_help=True)
Named = Annotated[str, Argument(help="A key's fingerprint or file.")]


def _summary(key: WatermarkKey) -> dict[str, Any]:
    """Return what may be shown of a key."""
    return {
        "fingerprint": key.fingerprint,
        "commitment": key.commitment,
        "scheme": key.scheme,
        "questions": len(key.questions()),
        "last_used": next((mark.marked_at for mark in store.load_notes(key)), None),
        "path": store.key_path(key) if store.key_path(key).exists() else None,
    }


@app.command("list")
def list_keys(json: Json = False) -> None:
    """List the keys in the store."""
    summaries = []
    for path in store.stored_paths():
        try:
            summaries.append(_summary(WatermarkKey.load(path)))
        except EditMarkError as error:
            output.note(f"Warning: {error}", "yellow")
    if json:
        output.as_json(summaries)
        return
    output.say(f"{len(summaries)} in {store.home()}")
    if summaries:
        rows = [(key["fingerprint"], key["scheme"], key["questions"], key["last_used"] or "") for key in summaries]
        output.table(["Fingerprint", "Scheme", "Questions", "Last marked"], rows)


@app.command()
def show(
    key: Named, reveal: Annotated[bool, Option("--reveal", help="Also print the message.")] = False, json: Json = False
) -> None:
    """Describe one key, without its secret."""
    opened = store.resolve_key(key)
    summary = _summary(opened) | ({"message": message_text(opened.message)} if reveal else {})
    if json:
        output.as_json(summary)
        return
    for name, value in summary.items():
        output.say(f"{name.replace('_', ' '):<12}{one_line(value or '-')}")


@app.command()
def new(message: Annotated[str, Option("--message", "-m", help="What the mark will say.")]) -> None:
    """Make a key for `editmark embed --key`, and print its fingerprint."""
    key = WatermarkKey.generate(WatermarkConfig(message))
    output.note(f"Stored in {store.store_key(key)}")
    print(key.fingerprint)


@app.command("export")
def export_key(key: Named, path: Annotated[Path, Argument(help="A new file, or a folder.")]) -> None:
    """Copy a key out of the store, for a backup or a third party."""
    opened = store.resolve_key(key)
    output.say(
        "Wrote "
        f"{opened.save(path / store.key_path(opened).name if user_path(path).is_dir() else path)}. Keep it private."
    )


def _key_from_stdin() -> WatermarkKey:
    return parse_key(decode_text(sys.stdin.buffer.read(MAX_FILE_BYTES)), "The key on standard input")


@app.command("import")
def import_key(path: Annotated[str, Argument(help="A key's file, or - for standard input.")]) -> None:
    """Copy a key into the store, and print its fingerprint."""
    key = _key_from_stdin() if path == "-" else store.resolve_key(path)
    output.note(f"Stored in {store.store_key(key)}")
    print(key.fingerprint)
