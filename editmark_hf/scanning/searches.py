"""Searching the Hub for repos to scan: by author, by name, by descent, and by architecture and size."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from ..checkpoints.hub.api import Record
from ..checkpoints.hub.calls import hub_errors
from ..checkpoints.source import Source
from ..config import require_int
from ..errors import EditMarkError
from ..io import cache
from ..io.files import PathLike
from ..io.progress import Progress
from .listed import ListedRepo, list_repos
from .lookalikes import find_lookalikes
from .repos import source_named
from .tree import find_descendants

Names = PathLike | Iterable[PathLike] | None


def as_names(option: str, given: Names) -> tuple[str, ...]:
    """Return the one or more names that an option was given."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given or ""]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise EditMarkError(f"`{option}` is {given!r}. Give a name such as 'acme/model', or a list of them.")
    return tuple(dict.fromkeys(filter(None, map(str, names))))


def exclusion(patterns: Iterable[str]) -> Callable[[str], bool]:
    """Return a test of whether a repo is left out. A pattern is a repo's id, a glob of them, or an author."""
    globs = [pattern.strip().rstrip("/").lower() for pattern in patterns]
    globs += [f"{glob}/*" for glob in globs if "/" not in glob]
    return lambda repo: any(fnmatchcase(repo.lower(), glob) for glob in globs)


@dataclass(frozen=True)
class Search:
    """`base_models` and `likes` each add repos, and `author` and `text` narrow them."""

    author: str | None = None
    text: str | None = None
    base_models: tuple[str, ...] = ()
    likes: tuple[str, ...] = ()
    limit: int | None = None

    def __post_init__(self) -> None:
        if self.limit is not None:
            require_int("limit", self.limit, 1, 10_000_000)

    def __bool__(self) -> bool:
        return bool(self.author or self.text or self.base_models or self.likes)

    @property
    def name(self) -> str:
        """What a later run of the same search is known by."""
        return cache.entry_name("search", self.author, self.text, sorted(self.base_models), sorted(self.likes))

    def _is_narrowed_to(self, repo: str) -> bool:
        is_theirs = not self.author or repo.lower().startswith(f"{self.author.lower()}/")
        return is_theirs and all(word in repo.lower() for word in (self.text or "").lower().split())

    def _found(
        self, defaults: Source, is_excluded: Callable[[str], bool], resume: bool, progress: Progress
    ) -> Iterator[ListedRepo]:
        def is_wanted(record: Record) -> bool:
            return not is_excluded(record["id"])

        query = {"author": self.author, "search": self.text}
        for name in self.base_models:
            base = str(source_named(name, defaults).name)
            if not re.fullmatch(r"[\w.-]+(/[\w.-]+)?", base):
                raise EditMarkError(f"`base_model` is {name!r}. Give its id on the Hub, such as 'acme/model'.")
            limit = None if self.author or self.text else self.limit
            tree = find_descendants(base, defaults, limit, is_excluded, resume, progress)
            yield from (repo for repo in tree if self._is_narrowed_to(repo.id))
        for name in self.likes:
            yield from find_lookalikes(source_named(name, defaults), is_wanted, self.limit, query)
        if not (self.base_models or self.likes):
            yield from list_repos(defaults, is_wanted, self.limit, (), **query)

    def run(
        self, defaults: Source, is_excluded: Callable[[str], bool], resume: bool, progress: Progress
    ) -> list[ListedRepo]:
        """Return each repo that it finds once, the most downloaded first."""
        found: dict[str, ListedRepo] = {}
        with hub_errors("the Hub", "search"):
            for repo in self._found(defaults, is_excluded, resume, progress) if self else ():
                earlier = found.setdefault(repo.id, repo)
                found[repo.id] = replace(repo, path=earlier.path or repo.path)
        return sorted(found.values(), key=lambda repo: -repo.downloads)[: self.limit]
