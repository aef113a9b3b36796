"""`editmark scan`."""

from typing import Annotated

from typer import Argument, Exit, Option

from ..scheme.significance import DEFAULT_ALPHA
from . import arguments, output
from .arguments import Alpha, Json, Key, Report, Token

_SEARCH = "A search of the Hub (together, they narrow it)"


def scan(
    repos: Annotated[list[str] | None, Argument(help="Repos, folders, GGUF files, or a file that lists them.")] = None,
    key: Key = None,
    author: Annotated[str | None, Option(help="A user's or organisation's models.", rich_help_panel=_SEARCH)] = None,
    base_model: Annotated[
        str | None, Option(help="This repo's fine-tunes, merges and quantisations.", rich_help_panel=_SEARCH)
    ] = None,
    search: Annotated[str | None, Option(help="Models with this in their name.", rich_help_panel=_SEARCH)] = None,
    limit: Annotated[int | None, Option(help="Only so many, most downloaded first.", rich_help_panel=_SEARCH)] = None,
    token: Token = None,
    alpha: Alpha = DEFAULT_ALPHA,
    workers: Annotated[int, Option(help="How many repos to read at once.")] = 4,
    resume: Annotated[bool, Option(help="Reuse what an earlier scan found at the same commits.")] = True,
    report: Report = None,
    json: Json = False,
) -> None:
    """Look for your seal in many repos. Exits 0 if any has it, 1 if all were read and none has, and else 2."""
    opened = arguments.open_key(key)
    arguments.require_writable(report)
    from ..scanning import run
    from ..scanning.report import scan_table, summary

    with output.progress_bars() as progress:
        result = run.scan(
            repos,
            opened,
            author=author,
            base_model=base_model,
            search=search,
            limit=limit,
            token=token,
            alpha=alpha,
            workers=workers,
            resume=resume,
            progress=progress,
        )
    if json:
        output.as_json(result.to_dict())
    else:
        header, *rows = scan_table(result)
        output.table(header, rows)
        output.say(summary(result), "bold")
        output.say(
            "Each p-value is corrected for the number of repos. A model that was never sealed shows nothing here."
        )
    if report:
        output.note(f"Wrote {result.save_report(report)}")
    if not result:
        raise Exit(2) if result.unread else output.NotFound
