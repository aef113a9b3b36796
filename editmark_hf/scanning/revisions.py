"""Listing a repo's other revisions. Files that were replaced or deleted stay in its history, tags and pull requests."""

import os
import re
from typing import NamedTuple

from ..checkpoints.hub.api import Record, get_record, read_pages
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.source import Source
from ..io import cache

MAX_REVISIONS = 500  # Each takes a call, until it is cached.
_KINDS_OF_REF = ("branches", "tags", "converts", "pullRequests")


class Revision(NamedTuple):
    commit: str
    ref: str  # The branch, tag or pull request that leads to it.
    is_head: bool

    @property
    def name(self) -> str:
        """What to give as `revision` to read it."""
        return self.ref if self.is_head else self.commit


def _history(source: Source, head: str) -> list[str]:
    """Return a commit and its ancestors, newest first. It ends somewhere beyond `MAX_REVISIONS`."""
    entry = cache.entry_name("history", head)
    if (commits := cache.get_json(entry)) is None:
        commits = [head]

        def take(page: list[Record]) -> bool:
            commits.extend(record["id"] for record in page)
            return len(commits) > MAX_REVISIONS + 2

        read_pages(source, f"models/{source.name}/commits/{head}", take)
        cache.put_json(entry, commits)
    return commits


def list_revisions(source: Source) -> list[Revision]:
    """Return each of a repo's commits once: ref by ref from main on, and the newest of each first."""
    with hub_errors(os.fspath(source.name), "list the revisions of"):
        listed = get_record(source, f"models/{source.name}/refs", include_prs=1)
        heads: dict[str, str] = {}
        refs = [ref for kind in _KINDS_OF_REF for ref in listed.get(kind) or ()]
        for ref in sorted(refs, key=lambda ref: ref["ref"] != "refs/heads/main"):
            if not re.fullmatch("[0-9a-f]{40,64}", ref["targetCommit"]):
                raise ValueError("a commit has no valid id")
            heads.setdefault(ref["targetCommit"], re.sub("^refs/(heads|tags)/", "", ref["ref"]))
        found: dict[str, Revision] = {}
        for head, name in heads.items():
            for commit in _history(source, head) if len(found) <= MAX_REVISIONS and head not in found else ():
                found.setdefault(commit, Revision(commit, heads.get(commit, name), commit in heads))
        return list(found.values())
