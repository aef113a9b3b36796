"""Which repos a scan reads: those that are named, listed in a file, or found by a search of the Hub."""

import csv
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from huggingface_hub import HfApi

from ..checkpoints.formats import gguf_files
from ..checkpoints.hub.calls import call_with_retries, hub_errors
from ..checkpoints.source import Source
from ..config import require_int
from ..errors import EditMarkError
from ..io.files import PathLike
from ..io.text import read_text

Repos = PathLike | Iterable[PathLike]

_PAGE = re.compile(r"(?:https?://)?(?:www\.)?(?:huggingface\.co|hf\.co)/([^?#]+?)(?:/tree/([^/?#]+).*?)?/?(?:[?#].*)?")
_HEADINGS = (
    "repo_id",
    "repo id",
    "repo",
    "repos",
    "repository",
    "model_id",
    "modelid",
    "url",
    "model",
    "models",
    "id",
    "name",
)
_TRIMMED = " \t\0\x1a\ufeff\u200b\xa0\"'\u201c\u201d\u2018\u2019"
_LISTS = (".txt", ".csv", ".tsv", ".list")


def _source(name: str, like: Source) -> Source:
    if os.path.exists(os.path.expanduser(name)):
        return replace(like, name=name)
    repo, _, revision = name.partition("@")
    if page := _PAGE.fullmatch(name):
        repo, revision = page[1], unquote(page[2] or "")
    return replace(like, name=repo, revision=revision or None, remote=True)


def _cells(line: str) -> list[str]:
    line = re.sub(r"\s#.*", "", line.replace("\0", ""))[:10_000]
    return [cell.strip(_TRIMMED) for cell in next(csv.reader([line], delimiter=max(",;\t", key=line.count))) or [""]]


def read_list(path: PathLike) -> list[str]:
    """One on each line, or a table's column: that with a heading such as "repo", or else the first."""
    lines = read_text(path, "list of repos").split("\n")
    rows = [_cells(line) for line in lines if not line.lstrip(_TRIMMED).startswith(("#", "```", "sep="))]
    heads = ((at, [cell.lower() for cell in row]) for at, row in enumerate(rows[:10]))
    start, column = next(((at + 1, row.index(name)) for at, row in heads for name in _HEADINGS if name in row), (0, 0))
    names = [row[column] for row in rows[start:] if len(row) > column and row[column].lower() not in ("", "total")]
    if not names:
        raise EditMarkError(f"{path} lists no repos. Put one on each line, such as acme/model.")
    return names


def _is_list(path: Path) -> bool:
    if os.path.isfile(path):
        return ".gguf" not in path.name.lower() and not gguf_files.has_magic(path) and path.suffix != ".safetensors"
    return not os.path.isdir(path) and (os.path.exists(path) or path.suffix.lower() in _LISTS)


def named_sources(repos: Repos | None, like: Source) -> Iterator[Source]:
    for given in repos if isinstance(repos, Iterable) and not isinstance(repos, str) else [repos] * (repos is not None):
        given = getattr(given, "id", given)  # As `list_models` gives them.
        if not isinstance(given, (str, os.PathLike)) or not os.fspath(given):
            raise EditMarkError(f"{given!r} is no repo. Give its id, a folder, or a file that lists them.")
        names = read_list(given) if _is_list(Path(given).expanduser()) else [os.fspath(given)]
        yield from (_source(name, like) for name in names)


def search_sources(
    author: str | None, base_model: str | None, search: str | None, limit: int | None, like: Source
) -> list[Source]:
    """The most downloaded first. The Hub tags each fine-tune, merge, quantisation and adapter with its base model."""
    if limit is not None:
        require_int("limit", limit, 1, 10_000_000)
    if not (author or base_model or search):
        return []
    api, tag = HfApi(token=like.token), f"base_model:{base_model}" if base_model else None
    with hub_errors("the Hub", "search"):
        found = call_with_retries(
            like.gate,
            lambda: list(api.list_models(author=author, filter=tag, search=search, sort="downloads", limit=limit)),
        )
    # A repo's name is the suspect's to choose, so it is never taken for a folder of ours.
    return [replace(like, name=model.id, remote=True) for model in found]
