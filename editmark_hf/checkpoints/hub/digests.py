"""The SHA-256 of a model's whole files, as `sha256sum` prints them. The Hub lists that of each large file."""

import os
from collections.abc import Sequence
from contextlib import suppress

from huggingface_hub import HfApi

from ...io.files import file_digests
from .deadline import within_limits
from .listing import ModelFiles, repo_path

_SHA256_DIGITS = 64  # For a small file, the Hub lists git's shorter hash instead.


def digests_at_hand(files: ModelFiles, names: Sequence[str]) -> dict[str, str]:
    """Return the digests that take no request: those that the repo's listing gave, and those of files that are here."""
    listed = {name: files.digests[name] for name in names if len(files.digests.get(name, "")) == _SHA256_DIGITS}
    here = (name for name in names if name not in listed and (files.folder / name).is_file())
    return listed | file_digests(files.folder, here)


def all_digests(files: ModelFiles, names: Sequence[str]) -> dict[str, str]:
    """Return every file's digest. Only those for which the Hub gives none are downloaded."""
    known = digests_at_hand(files, names)
    if (source := files.source) and known.keys() != {*names}:
        with suppress(Exception):  # A mirror may have no such route.
            api = HfApi(token=source.token)
            entries = api.list_repo_tree(os.fspath(source.name), recursive=True, revision=files.commit)
            large = {one.path: getattr(one, "lfs", None) for one in within_limits(lambda: list(entries))}
            listed = {name: lfs.sha256 for name in names if (lfs := large.get(repo_path(source, name)))}
            known = {name: digest for name, digest in listed.items() if digest.isalnum()} | known  # Not if masked.
    rest = [name for name in names if name not in known]
    files.fetch(rest)
    return dict(sorted((known | file_digests(files.folder, rest)).items()))
