"""Following a model's tree on the Hub: its fine-tunes, merges, adapters and quantisations, and theirs in turn.

The `base_model:` tag lists only direct children, and no listing says which of those have any. So a whole walk takes a
call for every repo. A large tree is therefore cached, and the Hub's latest changes show which parts to list again.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import astuple, replace
from datetime import datetime, timezone
from time import time

from huggingface_hub import constants

from ..checkpoints.hub.api import Record, read_pages
from ..checkpoints.source import Source
from ..io import cache
from ..io.progress import Progress
from .listed import ListedRepo, list_repos

_TAG = "base_model:"
_DAY = 86_400
_LARGE_TREE = 64  # Repos. A smaller tree is always walked whole.
# A repo that is deleted, renamed or made public may not show among the changes. So the largest families are listed on
# every run, and the whole tree is walked once it is this old.
_ALWAYS_LISTED = 16
_LONGEST_AGE = 27 * _DAY
_CLOCK_MARGIN = _DAY

Families = dict[str, list[ListedRepo]]
"""Each repo's direct children."""


def _changes_since(source: Source, since: float, most_pages: int) -> list[Record] | None:
    """Return every model that was changed since a time, or None if the Hub can't tell in so many pages."""
    start = datetime.fromtimestamp(since, timezone.utc).strftime("%Y-%m-%dT%H:%M:%S")
    changes: list[Record] = []
    pages = 0
    is_whole = True

    def take(page: list[Record]) -> bool:
        nonlocal pages, is_whole
        pages += 1
        dates = [str(record.get("lastModified") or "") for record in page]
        if not all(dates) or dates != sorted(dates, reverse=True) or pages > most_pages:
            is_whole = False
            return True
        for record in page:
            tags = [tag for tag in record.get("tags") or () if str(tag).startswith(_TAG)]
            changes.append({"id": record["id"], "sha": record.get("sha"), "tags": tags})
        return bool(dates) and dates[-1] < start

    read_pages(source, "models", take, sort="lastModified", expand=["sha", "tags", "lastModified"])
    return changes if is_whole else None


def _unchanged(families: Mapping[str, list[ListedRepo]], changes: list[Record]) -> Families:
    """Return the families that no change touches, less the largest."""
    commits = {(parent, child.id): child.commit for parent, children in families.items() for child in children}
    now = {record["id"]: record["sha"] for record in changes}
    outdated = {parent for (parent, child), commit in commits.items() if now.get(child, commit) != commit}
    for record in changes:
        parents = (tag.removeprefix(_TAG) for tag in record["tags"])
        outdated |= {parent for parent in parents if (parent, record["id"]) not in commits}
    outdated |= {parent for parent, _ in Counter(parent for parent, _ in commits).most_common(_ALWAYS_LISTED)}
    return {parent: children for parent, children in families.items() if parent not in outdated}


def _still_known(entry: str, source: Source) -> tuple[Families, float]:
    """Return the cached families that needn't be listed again, and when the tree was last walked whole."""
    cached = cache.get_json(entry)
    if cached and len(cached["families"]) > _LARGE_TREE and 0 <= time() - cached["walked"] < _LONGEST_AGE:
        families = {name: [ListedRepo(*one) for one in children] for name, children in cached["families"].items()}
        changes = _changes_since(source, cached["checked"] - _CLOCK_MARGIN, len(families) // 4)
        if changes is not None:
            return _unchanged(families, changes), cached["walked"]
    return {}, time()


def find_descendants(
    base: str, source: Source, limit: int | None, is_excluded: Callable[[str], bool], resume: bool, progress: Progress
) -> list[ListedRepo]:
    """Return a model's descendants, each with its path from the base. Those of an excluded repo are among them.

    The most downloaded repo that is known so far comes next, until there are `limit`.
    """
    entry = cache.entry_name("tree", constants.ENDPOINT, base)
    started = time()
    known, walked = _still_known(entry, source) if resume else ({}, started)
    families: Families = {}
    found: list[ListedRepo] = []
    seen = {base}
    waiting = [(0, 0, ListedRepo(base, path=(base,)))]
    while waiting:
        *_, repo = heapq.heappop(waiting)
        if repo.id != base and not is_excluded(repo.id):
            found.append(repo)
        if len(found) == limit:
            break
        progress("Following the tree", len(families), len(seen))
        families[repo.id] = known[repo.id] if repo.id in known else list_repos(source, filter=_TAG + repo.id)
        for child in families[repo.id]:
            if child.id not in seen:  # Cards may name each other.
                seen.add(child.id)
                rank = -child.downloads if limit else 0  # Without a limit, this order gives the shortest paths.
                heapq.heappush(waiting, (rank, len(seen), replace(child, path=(*repo.path, child.id))))
    progress("Following the tree", len(seen), len(seen))
    stored = {name: [astuple(child) for child in children] for name, children in families.items()}
    cache.put_json(entry, {"walked": walked, "checked": started, "families": stored})
    return found
