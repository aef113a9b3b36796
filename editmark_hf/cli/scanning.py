"""`editmark scan`."""

from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from ..scheme.significance import DEFAULT_ALPHA
from . import arguments, output
from .arguments import AllKeys, Alpha, Json, Keys, Report, Token
from .flag_names import with_flag_names

if TYPE_CHECKING:
    from ..scanning.report import Scan


def _search_option(value: str, text: str) -> Any:
    return Option(metavar=value, help=text, rich_help_panel="To search the Hub (--author and --search narrow the rest)")


def _print_scan(result: "Scan") -> None:
    from ..scanning.report import remarks, scan_table, summary

    if result.rows:
        header, *rows = scan_table(result)
        output.table(header, [[*row[:-1], with_flag_names(row[-1])] for row in rows])
    output.say(summary(result), "bold")
    for remark in remarks(result):
        output.say(remark)


def _exit(result: "Scan", new: bool) -> None:
    """End with the exit code. A scheduled job succeeds unless there is something for the owner to look at."""
    if new and result:
        raise output.NewlyFound
    if new and any(row.reason not in (None, "gone", "disabled") for row in result):
        raise Exit(2)
    if not new and not result:
        raise Exit(2) if result.unread else output.NotFound


def scan(
    repos: Annotated[list[str] | None, Argument(help="Repos, folders, GGUF files, or a file that lists them.")] = None,
    key: Keys = None,
    all_keys: AllKeys = False,
    author: Annotated[str | None, _search_option("NAME", "A user's or organisation's models.")] = None,
    base_model: Annotated[
        list[str] | None, _search_option("REPO", "This repo's descendants, through every generation. Repeatable.")
    ] = None,
    like: Annotated[
        list[str] | None,
        _search_option("MODEL", "Models of this one's architecture and size, tagged or not. Repeatable."),
    ] = None,
    search: Annotated[str | None, _search_option("TEXT", "Models with this in their name.")] = None,
    limit: Annotated[int | None, _search_option("N", "Only this many repos, most downloaded first.")] = None,
    exclude: Annotated[
        list[str] | None, Option(metavar="NAME", help="A repo, a glob or an author to leave out. Repeatable.")
    ] = None,
    revisions: Annotated[
        bool, Option("--revisions", help="Also read each repo's other branches and earlier weights.")
    ] = False,
    original: Annotated[
        str | None, Option(metavar="MODEL", help="Your unmarked model. It helps against shuffled neurons.")
    ] = None,
    new: Annotated[bool, Option("--new", help="Report only what has changed since the last scan.")] = False,
    token: Token = None,
    alpha: Alpha = DEFAULT_ALPHA,
    workers: Annotated[int, Option(help="How many repos to read at once.")] = 4,
    resume: Annotated[bool, Option(help="Read every repo again, even if an earlier scan read the same files.")] = True,
    report: Report = None,
    json: Json = False,
) -> None:
    """Look for your seals in many repos. Exits 0 if any has one, 1 if all were read and none has, and else 2.

    With --new, it exits 3 for a new find, 2 if a repo failed or is newly unread, and else 0.
    """
    keys = arguments.open_keys(key, all_keys)
    arguments.require_writable(report)
    from ..scanning.run import ScanOptions, running_scan
    from ..scanning.searches import Search, as_names, exclusion

    hub_search = Search(author, search, as_names("base_model", base_model), as_names("like", like), limit)
    options = ScanOptions(
        revisions=revisions, original=original, new=new, token=token, alpha=alpha, workers=workers, resume=resume
    )
    with ExitStack() as stack:
        with output.progress_bars() as progress:
            running = running_scan(repos, keys, hub_search, exclusion(exclude or ()), options, progress)
            result = stack.enter_context(running)
        if json:
            output.as_json(result.to_dict())
        else:
            _print_scan(result)
        if report:
            output.note(f"Wrote {result.save_report(report)}")
    _exit(result, new)
