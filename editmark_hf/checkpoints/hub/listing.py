"""Listing the files of a repo or a local folder, and fetching them."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import HfApi, constants, get_hf_file_metadata, hf_hub_download, hf_hub_url
from huggingface_hub.errors import (
    DisabledRepoError,
    GatedRepoError,
    HfHubHTTPError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from huggingface_hub.utils import validate_repo_id
from safetensors import SafetensorError

from ...compat import hub_httpx
from ...errors import EditMarkError, first_line, warn
from ...io.files import write_file
from ..source import Source, stays_inside
from .calls import call_with_retries, disabled_error, hub_errors
from .deadline import HubTimeoutError, within_limits

_THREADS = 8
_MAX_FILES = 200_000
_MAX_FOLDER_LINKS = 200
_OUTAGE_STATUSES = (408, 429, 500, 502, 503, 504)
_BOOKKEEPING = (".git", ".cache", "__pycache__")  # The first holds every earlier version of the weights.
_LISTING_ERRORS = (hub_httpx.HTTPError, OSError, ValueError, KeyError, TypeError)
# What to ask for by name, where a mirror serves files and can't list them.
_USUAL_FILES = """
    config.json generation_config.json adapter_config.json adapter_model.safetensors adapter_model.bin
    model.safetensors model.safetensors.index.json pytorch_model.bin pytorch_model.bin.index.json
    tokenizer.json tokenizer_config.json tokenizer.model spiece.model tekken.json tiktoken.model qwen.tiktoken
    vocab.json vocab.txt merges.txt special_tokens_map.json added_tokens.json chat_template.jinja chat_template.json
    processor_config.json preprocessor_config.json video_preprocessor_config.json
    README.md LICENSE LICENSE.txt LICENSE.md NOTICE NOTICE.txt NOTICE.md USE_POLICY.md .gitattributes
""".split()


@contextmanager
def read_errors() -> Iterator[None]:
    """Raise a failure to read a model's files as `EditMarkError`."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise EditMarkError(f"Cannot read the model's files: {first_line(error)}. Check that they are whole.") from None


def walk(folder: Path) -> Iterator[str]:
    """Yield the relative path of every file below a folder. Links are followed, unless they lead back up."""
    waiting: list[tuple[Path, tuple[Path, ...]]] = [(folder, ())]
    entries = 0
    links = 0
    while waiting:
        path, above = waiting.pop()
        if path.is_file():
            yield path.relative_to(folder).as_posix()
        elif path.is_dir() and not (above and path.name in _BOOKKEEPING):
            resolved = path.resolve()
            if not any(parent.is_relative_to(resolved) for parent in above):
                inner = sorted(islice(path.iterdir(), _MAX_FILES + 1), reverse=True)
                waiting += [(one, (*above, resolved)) for one in inner]
                entries += len(inner)
                links += path.is_symlink()
        if links > _MAX_FOLDER_LINKS:
            raise EditMarkError(
                f"{folder} leads through over {_MAX_FOLDER_LINKS} links to folders, which may link to each other. "
                "Remove the links, or give the model's own folder."
            )
        if entries > _MAX_FILES:
            raise EditMarkError(f"{folder} holds over {_MAX_FILES:,} files. Give the model's own folder.")


@dataclass(frozen=True, repr=False)
class ModelFiles:
    """The files of a local folder, or of a repo at one commit. Names are relative to `folder`, with slashes."""

    folder: Path  # Where they are, or will be once they are fetched.
    listed: tuple[str, ...] | None = None  # A repo's files. None for a local folder, which is listed when asked.
    commit: str | None = None
    source: Source | None = None  # What to fetch them from.
    whole: bool = True  # False if the repo may hold more.
    stale: bool = False  # True if the repo may have changed since.
    sizes: Mapping[str, int] = field(default_factory=dict)  # In bytes, of the files for which the Hub says.
    digests: Mapping[str, str] = field(default_factory=dict)  # The same: a large file's SHA-256, or else git's hash.
    # The repo's files that have been opened by ranges, so that each is resolved once.
    opened: dict[str, Any] = field(default_factory=dict, compare=False)

    def top(self) -> list[str]:
        """Return the files that are in no subfolder."""
        if self.listed is None:
            return sorted(path.name for path in self.folder.glob("*") if path.is_file())
        return [name for name in self.listed if "/" not in name]

    def everything(self) -> list[str]:
        with read_errors():
            return list(walk(self.folder) if self.listed is None else self.listed)

    def within(self, subfolder: str) -> "ModelFiles":
        """Return the files of a subfolder, or all of them for an empty name."""
        if not subfolder:
            return self
        prefix = f"{subfolder}/"
        listed = self.listed and tuple(name.removeprefix(prefix) for name in self.listed if name.startswith(prefix))
        source = self.source and replace(self.source, subfolder=repo_path(self.source, subfolder))
        return replace(self, folder=self.folder / subfolder, listed=listed, source=source, sizes={}, digests={})

    def has(self, name: str) -> bool:
        return stays_inside(name) and (self.folder / name).is_file() if self.listed is None else name in self.listed

    def fetch(self, names: Iterable[str]) -> None:
        """Download files into `folder`, unless it is a local one."""
        if (source := self.source) is None:
            return

        def download(name: str) -> None:
            repo_id = os.fspath(source.name)
            call = partial(
                hf_hub_download, repo_id, repo_path(source, name), revision=source.revision, token=source.token
            )
            path = within_limits(call)
            if Path(path).parent.resolve() != (self.folder / name).parent.resolve():
                raise ValueError("it changed while it was being read")

        with hub_errors(os.fspath(source.name), "fetch"), ThreadPoolExecutor(_THREADS) as pool:
            list(pool.map(download, dict.fromkeys(names)))


def repo_path(source: Source, name: str) -> str:
    """Return a file's path in its repo, given its name in the source's subfolder."""
    return str(PurePosixPath(source.subfolder or "", name))


def _cache_path(source: Source) -> Path:
    return Path(constants.HF_HUB_CACHE).expanduser() / f"models--{os.fspath(source.name).replace('/', '--')}"


def _files_at_commit(source: Source, commit: str, names: Iterable[str]) -> ModelFiles:
    if not re.fullmatch("[0-9a-f]{40}", commit):
        raise ValueError("its commit has no valid id")
    inside = filter(stays_inside, names)
    folder = _cache_path(source) / "snapshots" / commit / (source.subfolder or "")
    return ModelFiles(folder, tuple(sorted(inside)), commit, source)


def _digest_of(sibling: Any) -> str | None:
    """Return the hash that the Hub gives for a file. It masks that of a gated repo's large files."""
    digest = str(sibling.lfs.sha256 if sibling.lfs else sibling.blob_id)
    return digest if re.fullmatch("[0-9a-f]{40,64}", digest) else None


def _list_by_api(source: Source) -> ModelFiles:
    """List a repo through the Hub's API, pinned to one commit, so that a change meanwhile can't give a mixture."""
    api = HfApi(token=source.token)
    repo_id = os.fspath(source.name)
    ask = partial(api.model_info, repo_id, revision=source.revision or "main", files_metadata=True)
    # A single repo doesn't wait for a rate limit if its copy in the cache can stand in at once.
    has_copy = not source.quick and (cached := list_cached(source)) and cached.listed
    info = within_limits(ask) if has_copy else call_with_retries(source.gate, ask)
    if info.disabled:
        raise disabled_error(repo_id)
    siblings = {sibling.rfilename: sibling for sibling in info.siblings or ()}
    paths = [*siblings] or call_with_retries(source.gate, partial(api.list_repo_files, repo_id, revision=info.sha))
    if not paths:
        raise ValueError("it lists no files")
    within = (PurePosixPath(path) for path in paths if PurePosixPath(path).is_relative_to(source.subfolder or ""))
    names = [str(path.relative_to(source.subfolder or "")) for path in within]
    files = _files_at_commit(replace(source, revision=info.sha), info.sha or "", names)
    if not source.quick:
        _remember_commit(source, info.sha or "")
    described = {name: sibling for name in names if (sibling := siblings.get(repo_path(source, name)))}
    sizes = {name: sibling.size for name, sibling in described.items() if isinstance(sibling.size, int)}
    digests = {name: digest for name, sibling in described.items() if (digest := _digest_of(sibling))}
    return replace(files, sizes=sizes, digests=digests)


def _remember_commit(source: Source, commit: str) -> None:
    """Note a branch's commit in the Hub's cache, as a download by branch would, for when there is no connection."""
    revision = source.revision or "main"
    if revision != commit and stays_inside(revision):
        with suppress(EditMarkError):
            write_file(_cache_path(source) / "refs" / revision, commit.encode(), private=False)


def _files_named_in(path: Path) -> list[str]:
    """Return the shards that an index names, or the code files that a config or other code does."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    if path.suffix == ".py":
        return [f"{module}.py" for module in re.findall(r"^\s*(?:from|import)\s+\.\s*(?:import\s+)?(\w+)", text, re.M)]
    record = json.loads(text)
    code = re.findall(r'"(\w+)\.\w+"', json.dumps(record.get("auto_map", {})))
    return [*record.get("weight_map", {}).values(), *(f"{module}.py" for module in code)]


def _list_by_guessing(source: Source) -> ModelFiles:
    """List a repo on a mirror that has no API, by asking for each usual file, as `from_pretrained` does."""

    def commit_of(name: str) -> str | None:
        try:
            url = hf_hub_url(os.fspath(source.name), repo_path(source, name), revision=source.revision)
            return call_with_retries(source.gate, partial(get_hf_file_metadata, url, token=source.token)).commit_hash
        except HfHubHTTPError as error:
            refused = isinstance(error, (RepositoryNotFoundError, RevisionNotFoundError, DisabledRepoError))
            if refused or error.response.status_code not in (403, 404):
                raise
            return None

    found: dict[str, str] = {}
    asked: set[str] = set()
    wanted = {*_USUAL_FILES, *filter(None, [source.gguf_file, source.weights_file])}
    while wanted:
        with ThreadPoolExecutor(_THREADS) as pool:
            new = {name: commit for name, commit in zip(wanted, pool.map(commit_of, wanted), strict=True) if commit}
        found, asked = found | new, asked | wanted
        if not found:
            raise ValueError("it has no model's files")
        files = _files_at_commit(source, next(iter(found.values())), found)
        pointers = [
            name for name in sorted(new) if files.has(name) and name.endswith(("config.json", "index.json", ".py"))
        ]
        files.fetch(pointers)
        wanted = {name for pointer in pointers for name in _files_named_in(files.folder / pointer)} - asked
    return replace(files, whole=False)


def list_cached(source: Source) -> ModelFiles | None:
    """List what an earlier download left in the Hub's cache, if anything."""
    revision = source.revision or "main"
    with suppress(OSError, ValueError):
        ref = _cache_path(source) / "refs" / revision
        files = _files_at_commit(source, ref.read_text().strip() if ref.is_file() else revision, ())
        return replace(files, listed=tuple(walk(files.folder)), source=None, whole=False)
    return None


def _is_outage(error: Exception) -> bool:
    """Say whether a listing failed only for now, rather than because this is a mirror that has no API."""
    if isinstance(error, HfHubHTTPError):
        return error.response.status_code in _OUTAGE_STATUSES
    return isinstance(error, (hub_httpx.TransportError, HubTimeoutError))


def list_repo(source: Source) -> ModelFiles:
    """List a repo: through the API, or by asking for the usual files, or from the cache if the Hub can't be reached."""
    repo_id = os.fspath(source.name)
    with hub_errors(repo_id, "fetch"):
        validate_repo_id(repo_id)
        try:
            return _list_by_api(source)
        except (RevisionNotFoundError, DisabledRepoError):
            raise
        except _LISTING_ERRORS as error:
            if source.quick and isinstance(error, RepositoryNotFoundError):
                raise
            try:
                if not _is_outage(error):  # Guessing misses models under unusual names.
                    return _list_by_guessing(source)
            except (GatedRepoError, DisabledRepoError):
                raise
            except _LISTING_ERRORS:
                pass
            if isinstance(error, RepositoryNotFoundError) or not (files := list_cached(source)):
                raise
    if constants.HF_HUB_OFFLINE or source.revision == files.commit:
        return files
    text = f"{repo_id} can't be reached, so its copy in the cache is used, at {files.commit}. It may be out of date."
    warn(text)
    return replace(files, stale=True)
