"""Which repos a scan reads: those that are named, listed in a file, or found by a search of the Hub."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

from huggingface_hub import HfApi

from ..checkpoints import ggufs
from ..checkpoints.hub_errors import hub_errors
from ..checkpoints.pacing import paced
from ..checkpoints.source import Source
from ..config import require_int
from ..errors import EditMarkError
from ..files import PathLike, read_text

Repos = PathLike | Iterable[PathLike]

_PAGE = re.compile(r"(?:https?://)?(?:www\.)?(?:huggingface\.co|hf\.co)/([^?#]+?)(?:/tree/([^/?#]+).*?)?/?(?:[?#].*)?")
_HEADINGS = ("repo", "repos", "repo_id", "id", "model", "models", "model_id", "modelid", "name", "url")
_LISTS = (".txt", ".csv", ".tsv", ".list")


def _source(name: str, like: Source) -> Source:
    if os.path.exists(os.path.expanduser(name)):
        return replace(like, name=name)
    repo, _, revision = name.partition("@")
    if page := _PAGE.fullmatch(name):
        repo, revision = page[1], unquote(page[2] or "")
    return replace(like, name=repo, revision=revision or None, remote=True)


def read_list(path: PathLike) -> list[str]:
    """One on each line, or in a table's first column. A line that starts with # is a comment."""
    lines = (line.strip(" \t\0\x1a\ufeff\u200b\xa0") for line in read_text(path, "list of repos").split("\n"))
    cells = (re.split(r"[,;\t]|\s+#", line)[0].strip().strip("\"'\u201c\u201d\u2018\u2019").strip() for line in lines)
    names = [cell for cell in cells if cell and not cell.startswith(("#", "sep="))]
    if not (names := names[1:] if names and names[0].lower() in _HEADINGS else names):
        raise EditMarkError(f"{path} lists no repos. Put one on each line, such as acme/model.")
    return names


def _is_list(path: Path) -> bool:
    if os.path.isfile(path):
        return ".gguf" not in path.name.lower() and not ggufs.has_magic(path) and path.suffix != ".safetensors"
    return not os.path.isdir(path) and (os.path.exists(path) or path.suffix.lower() in _LISTS)


def named(repos: Repos | None, like: Source) -> Iterator[Source]:
    for given in repos if isinstance(repos, Iterable) and not isinstance(repos, str) else [repos] * (repos is not None):
        given = getattr(given, "id", given)  # As `list_models` gives them.
        if not isinstance(given, (str, os.PathLike)) or not os.fspath(given):
            raise EditMarkError(f"{given!r} is no repo. Give its id, a folder, or a file that lists them.")
        names = read_list(given) if _is_list(Path(given).expanduser()) else [os.fspath(given)]
        yield from (_source(name, like) for name in names)


def searched(
    author: str | None, base_model: str | None, search: str | None, limit: int | None, like: Source
) -> list[Source]:
    """The most downloaded first. The Hub tags each fine-tune, merge, quantisation and adapter with its base model."""
    if limit is not None:
        require_int("limit", limit, 1, 10_000_000)
    if not (author or base_model or search):
        return []
    api, tag = HfApi(token=like.token), f"base_model:{base_model}" if base_model else None
    with hub_errors("the Hub", "search"):
        found = paced(
            like.gate,
            lambda: list(api.list_models(author=author, filter=tag, search=search, sort="downloads", limit=limit)),
        )
    # A repo's name is the suspect's to choose, so it is never taken for a folder of ours.
    return [replace(like, name=model.id, remote=True) for model in found]
