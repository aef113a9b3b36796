"""The repos that a scan is given: named one by one, or listed in a file."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..checkpoints.formats import gguf_files
from ..checkpoints.source import Source
from ..errors import EditMarkError, warn
from ..io.display import join_names
from ..io.files import PathLike
from ..io.tables import by_heading, heading, read_user_file, without_bullet

Repos = PathLike | Iterable[PathLike]


_REPO_COLUMNS = ("repo id", "repo", "repository", "model id", "modelid")
_URL_COLUMNS = ("url", "link")
_VAGUE_COLUMNS = ("model", "id", "name")  # Read only where the others are empty.
_COLUMNS = _REPO_COLUMNS + _URL_COLUMNS + _VAGUE_COLUMNS
_REVISION_COLUMNS = ("revision", "branch", "commit")
_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".list", ".json", ".jsonl", ".parquet")
_HUB_PAGE = re.compile(
    r"(?:https?://)?(?:www\.)?(?:huggingface\.co|hf\.co)/(?P<repo>[^/?#]+(?:/(?!(?:tree|blob|resolve)/)[^/?#]+)?)"
    r"(?:/(?:tree|blob|resolve|commit)/(?P<revision>refs/(?:pr|convert)/[^/?#]+|[^/?#]+))?(?:[/?#].*)?"
)
_REPO_ID = re.compile(r"(?=.*[A-Za-z])(?!(?i:n/a)$)\w[\w.-]{0,95}/\w[\w.-]{0,95}(?:@\S+)?")
_LINK = re.compile(r"\[[^\][]{0,300}\]\(([^()\s]{1,1000})\)")
_COMMENT = re.compile(r'("[^"]*")|(?<=\s)#.*')  # A `#` in quotes starts no comment.
_DECORATION = " \t\u200b\xa0\"'`*<>“”‘’"


def source_named(name: str, defaults: Source) -> Source:
    """Return the source for a local path, a repo's id with any `@revision`, or the address of one of its pages."""
    if os.path.exists(os.path.expanduser(name)):
        return replace(defaults, name=name)
    repo, _, revision = name.partition("@")
    if page := _HUB_PAGE.fullmatch(name):
        repo = page["repo"]
        revision = unquote(page["revision"] or "")
    return replace(defaults, name=repo, revision=revision or None, remote=True)


def _bare(cell: object) -> str:
    """Return a cell without quotes or Markdown. A link gives its address."""
    return _LINK.sub(r"\1", "" if cell is None else str(cell)).strip(_DECORATION)


def _repos_in(cell: str) -> list[str]:
    """Return whatever in a cell is surely a repo: a path that exists, an id with its owner, or a page on the Hub."""
    if cell and os.path.exists(os.path.expanduser(cell)):
        return [cell]
    words = (word.strip(_DECORATION + "()[]:").rstrip(".") for word in re.split(r"[\s,;|]+", cell))
    return [word for word in words if _REPO_ID.fullmatch(word) or _HUB_PAGE.fullmatch(word)]


def _from_cells(cells: Sequence[object], left_out: list[str]) -> list[str]:
    """Return the repos in a row that has no header. If none is sure, its first text is one: `gpt2` has no owner."""
    texts = [text for cell in cells if re.search(r"[^\W\d_]", text := _bare(cell)) or _repos_in(text)]
    unsure = [text for text in texts if not _repos_in(text) and heading(text) not in (*_COLUMNS, "total")]
    names = [repo for text in texts for repo in _repos_in(text)] or unsure[:1]
    left_out += [text for text in unsure if " " not in text and text != names[0]]
    return names


def _from_record(fields: Mapping[str, Any], left_out: list[str]) -> list[str]:
    """Return the repos in a table's row or a JSON object, with the revision that it gives."""
    cells = {
        name: text for name in _COLUMNS if (text := _bare(fields.get(name))) and not re.match(r"#|(?i:total$)", text)
    }
    names = [repo for name in _REPO_COLUMNS if name in cells for repo in _repos_in(cells[name]) or [cells[name]]]
    names += [repo for name in _URL_COLUMNS for repo in _repos_in(cells.get(name, ""))]
    names = names or next(filter(None, map(_repos_in, cells.values())), [*cells.values()][:1])
    if not names:
        left_out += [repo for value in fields.values() for repo in _repos_in(_bare(value))]
    revision = next((text for name in _REVISION_COLUMNS if (text := _bare(fields.get(name)))), None)
    by_repo: dict[PathLike, str] = {}  # A row may give one repo twice, as its id and its address.
    for name in names:
        source = source_named(name, Source(""))
        if source.revision or source.name not in by_repo:
            by_repo[source.name] = f"{source.name}@{revision}" if revision and source.remote else name
    return list(by_repo.values())


def _from_titles(titles: Sequence[str], left_out: list[str]) -> list[str]:
    """Return the repos above a header. A single word there may be one too, so it is named as left out."""
    texts = [_bare(title) for title in titles if not title.startswith("#")]
    left_out += [text for text in texts if re.fullmatch(r"[^\W\d][\w.-]*", text) and not _repos_in(text)]
    return [repo for text in texts for repo in _repos_in(text)]


def _from_lines(text: str, left_out: list[str]) -> list[str]:
    """Return the repos in lines that may have bullets, comments, several cells, or a heading with titles above it."""
    lines = [without_bullet(line.strip()) for line in text.split("\n") if line.strip()]
    header = next((index for index, line in enumerate(lines[:10]) if heading(line[:100]) in _COLUMNS), 0)
    names = _from_titles(lines[:header], left_out)
    for line in lines[header:]:
        if os.path.exists(os.path.expanduser(line)):
            names.append(line)
        elif not re.match(r"```|sep=|#(\s|#|[^,;\t]*$)", line):
            uncommented = _COMMENT.sub(lambda match: match[1] or "", line)
            names += _from_cells(re.findall(r'"[^"]*"|[^,;\t|"]+', uncommented), left_out)
    return names


def read_list(path: PathLike) -> list[str]:
    """Return the repos in a file: plain lines, bullets, a table, or JSON. Warn of any name that is left out."""
    file = read_user_file(path, "list of repos", _COLUMNS)
    left_out: list[str] = []
    if file.records is None or file.lacks_header:
        names = _from_lines(file.text, left_out)
    else:
        names = _from_titles(file.titles, left_out)
        for record in file.records:
            if isinstance(record, Mapping):
                names += _from_record(by_heading(record), left_out)
            else:
                names += _from_cells(record if isinstance(record, list) else [record], left_out)
    if not names:
        raise EditMarkError(f"{path} lists no repos. Put one on each line, such as acme/model.")
    if left_out:
        warn(f"These words in {path} aren't scanned: {join_names(left_out, 5)}. Put each repo on a line of its own.")
    return names


def _is_list(path: Path) -> bool:
    if os.path.isfile(path):
        return ".gguf" not in path.name.lower() and not gguf_files.has_magic(path) and path.suffix != ".safetensors"
    return not os.path.isdir(path) and (os.path.exists(path) or path.suffix.lower() in _LIST_SUFFIXES)


def named_sources(repos: Repos | None, defaults: Source) -> Iterator[Source]:
    """Yield a source for each repo, folder or GGUF file that is given, and for each entry of a file that lists them."""
    if repos is None:
        return
    for given in repos if isinstance(repos, Iterable) and not isinstance(repos, str) else [repos]:
        given = getattr(given, "id", given)  # As `list_models` gives them.
        if not isinstance(given, (str, os.PathLike)) or not os.fspath(given):
            raise EditMarkError(f"{given!r} is no repo. Give its id, a folder, or a file that lists them.")
        is_list = not _HUB_PAGE.fullmatch(os.fspath(given)) and _is_list(Path(os.path.expanduser(given)))
        yield from (source_named(name, defaults) for name in (read_list(given) if is_list else [os.fspath(given)]))
