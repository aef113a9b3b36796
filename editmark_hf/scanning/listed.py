"""What the Hub's listing of models says of a repo. That is enough to skip one which was read before."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..checkpoints.hub.api import Record, read_pages
from ..checkpoints.source import Source

_FIELDS = ("sha", "downloads", "disabled")


@dataclass(frozen=True)
class ListedRepo:
    id: str
    commit: str | None = None  # Of its main branch.
    downloads: int = 0
    disabled: bool = False
    path: tuple[str, ...] = ()  # From the base model to itself, if it was found as a descendant.

    @classmethod
    def of(cls, record: Record) -> "ListedRepo":
        commit = record.get("sha")
        downloads = record.get("downloads")
        return cls(
            record["id"],
            commit if isinstance(commit, str) else None,
            downloads if isinstance(downloads, int) else 0,
            record.get("disabled") is True,
        )


def list_repos(
    source: Source,
    is_wanted: Callable[[Record], bool] = bool,
    limit: int | None = None,
    fields: Sequence[str] = (),
    **query: object,
) -> list[ListedRepo]:
    """Return up to `limit` of the wanted repos that a query lists, the most downloaded first.

    `fields` are those that `is_wanted` needs.
    """
    found: list[ListedRepo] = []

    def take(page: list[Record]) -> bool:
        found.extend(ListedRepo.of(record) for record in page if is_wanted(record))
        return limit is not None and len(found) >= limit

    read_pages(source, "models", take, **query, sort="downloads", expand=[*_FIELDS, *fields])
    return found[:limit]
