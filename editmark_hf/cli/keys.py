"""`editmark keys`."""

import os
import sys
from datetime import datetime, timezone
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from ..buyers.backup import Backup
from ..config import WatermarkConfig
from ..errors import EditMarkError
from ..io.display import describe_message, message_text, one_line, pluralise
from ..io.files import user_path
from ..io.text import decode_text
from ..scheme import store
from ..scheme.exhibit import stored_part
from ..scheme.key import WatermarkKey, opened_in_file
from ..scheme.opened_parts import openings
from . import output
from .arguments import Json, Label, Message
from .help_pages import Command, Group

app = Typer(cls=Group, help="List, show, make, label, back up and restore keys.", no_args_is_help=True)
_MAX_INPUT_BYTES = 1 << 30
_SEALED = {True: "yes", False: "no", None: "not recorded"}
Named = Annotated[str, Argument(help="A key's label, fingerprint or file.")]


def _summary(key: WatermarkKey) -> dict[str, Any]:
    """Return what may be shown of a key."""
    notes = store.load_notes(key)
    path = store.key_path(key) if store.key_path(key).exists() else None
    stored_on = path and datetime.fromtimestamp(path.stat().st_mtime, timezone.utc).date().isoformat()
    return {
        "fingerprint": key.fingerprint,
        "label": store.label_of(key.fingerprint),
        "model": next((note.model for note in notes if note.model), None),
        "date": notes[0].marked_at[:10] if notes else stored_on,
        "sealed": store.is_sealed(key),
        "opened_parts": [stored_part(part) for part in openings(key)],
        "commitment": key.commitment,
        "scheme": key.scheme,
        "questions": len(key.questions()),
        "last_used": next((mark.marked_at for mark in notes), None),
        "path": path,
    }


def _release(note: store.MarkNote) -> dict[str, Any]:
    """Return what may be shown of a release. Its layer is private."""
    return {
        "name": note.name,
        "model": note.model or None,
        "marked_at": note.marked_at,
        "sealed": note.sealed,
        "seal_version": note.seal_version if note.sealed else None,
        "answers": note.answers,
        "digest": note.weights_id,
        "files": note.files,
    }


def _describe_seal(release: dict[str, Any]) -> str:
    if release["seal_version"] == 1:
        return "first version"
    return _SEALED[release["sealed"]] if release["answers"] else "seal alone"


@app.command("list", cls=Command)
def list_keys(json: Json = False) -> None:
    """List the keys in the store. A key's date is when it last marked a model, or else when it was stored."""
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
        rows = [
            (
                key["fingerprint"],
                key["label"] or "",
                key["model"] or "",
                key["date"] or "",
                _SEALED[key["sealed"]],
            )
            for key in summaries
        ]
        output.table(["Fingerprint", "Label", "Model", "Date", "Sealed"], rows)


@app.command(cls=Command)
def show(
    key: Named, reveal: Annotated[bool, Option("--reveal", help="Also print the message.")] = False, json: Json = False
) -> None:
    """Describe one key and its releases, without its secret."""
    opened = store.resolve_key(key)
    summary: dict[str, Any] = _summary(opened) | ({"message": message_text(opened.message)} if reveal else {})
    releases = [_release(note) for note in reversed(store.load_notes(opened))]
    if json:
        output.as_json(summary | {"releases": releases})
        return
    summary["sealed"] = _SEALED[summary["sealed"]]
    if reveal:
        summary["message"] = describe_message(opened.message)
    summary["opened_parts"] = ", ".join(map(str, summary["opened_parts"]))
    for name, value in summary.items():
        output.say(f"{name.replace('_', ' '):<14}{one_line(value or '-')}")
    if releases:
        rows = [(one["name"], one["marked_at"], _describe_seal(one), one["digest"][:16]) for one in releases]
        output.table(["Release", "Marked", "Sealed", "Digest"], rows)


@app.command(cls=Command)
def new(message: Message = None, label: Label = None) -> None:
    """Make a key for `editmark embed --key`, and print its fingerprint."""
    key = WatermarkKey.generate(WatermarkConfig(message))
    if label is not None:
        store.save_label(key, label)
    output.note(f"Stored in {store.store_key(key)}")
    print(key.fingerprint)


@app.command("label", cls=Command)
def label_key(key: Named, label: Annotated[str, Argument(help="A name such as chat-8b.")]) -> None:
    """Give a key a name that --key accepts, in place of any earlier one."""
    opened = store.resolve_key(key)
    store.save_label(opened, label)
    output.say(f"Key {opened.fingerprint} has the label {label}.")


def _contents(backup: Backup) -> str:
    patches = len({entry.patch_sha256 for entry in backup.entries})
    counts = {"registration": len({one.digest for one in backup.registrations})}
    counts["opened part"] = len(opened_in_file(backup.key))
    more = "".join(f" {pluralise(count, noun)}," for noun, count in counts.items() if count)
    return f"the key,{more} {pluralise(patches, 'ledger record')} and {pluralise(len(backup.notes), 'release')}"


@app.command("export", cls=Command)
def export_key(
    key: Named,
    path: Annotated[str, Argument(help="A new file, an earlier backup, a folder, or - for standard output.")],
    key_only: Annotated[
        bool, Option("--key-only", help="Leave out its label, releases and buyers, for a third party.")
    ] = False,
) -> None:
    """Back up a key with its releases, registrations and buyers, in one file that also serves as the key."""
    backup = Backup.of(key)
    if key_only:
        backup = Backup(backup.key)
    if path == "-":
        print(backup.text(), end="")
        output.note(f"That is {_contents(backup)}. Keep it private.")
        return
    target = user_path(path) / store.key_path(backup.key).name if user_path(path).is_dir() else user_path(path)
    if key_only and os.path.isfile(target) and Backup.load(backup.key.save(target)) != backup:
        raise EditMarkError(
            f"{target} is a backup with a label, releases or buyers, which it would keep. Name a new file."
        )
    output.say(f"Wrote {backup.save(target)}: {_contents(backup)}. Keep it private.")
    if backup.entries:
        output.note("The patches aren't in it. Back up their folder too.")


def _only_key_in(folder: Path) -> Path:
    found = store.stored_paths(folder)
    if len(found) != 1:
        raise EditMarkError(f"{folder} holds {pluralise(len(found), 'file')} named *.key.json. Give one key's file.")
    return found[0]


@app.command("import", cls=Command)
def import_key(
    path: Annotated[str, Argument(help="A key's file or backup, its folder, or - for standard input.")],
) -> None:
    """Add a key to the store, with all else that its backup holds, and print its fingerprint."""
    if path == "-":
        backup = Backup.parse(decode_text(sys.stdin.buffer.read(_MAX_INPUT_BYTES)), "The key on standard input")
    elif os.path.isdir(user_path(store.require_no_secret(path))):
        backup = Backup.load(_only_key_in(user_path(path)))
    else:
        backup = Backup.of(path)
    output.note(f"Stored in {backup.restore()}: {_contents(backup)}.")
    print(backup.key.fingerprint)
