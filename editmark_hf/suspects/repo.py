"""Verifying a repo, a folder or a GGUF file."""

import os
from pathlib import PurePosixPath

from ..checkpoints.loading import Source, load
from ..errors import EditMarkError
from ..evidence.verdict import Verdict, require_alpha, verify
from ..files import PathLike
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve
from .interview import Suspect
from .model import ModelSuspect
from .servers.hosted import HostedSuspect


def open_repo(
    source: Source,
    *,
    base: PathLike | None = None,
    device: str | None = None,
    hosted: bool = False,
    provider: str | None = None,
    timeout: float = 60.0,
    retries: int = 3,
) -> Suspect:
    name = os.fspath(source.name)
    if hosted or provider:
        if source.revision or source.subfolder or source.gguf_file:
            raise EditMarkError("Hosted inference can't choose a revision, subfolder or file. Leave out `hosted`.")
        return HostedSuspect(name, source.token, provider, timeout, retries)
    loaded = load(source, device=device, base=base)
    within = PurePosixPath(source.subfolder or "", source.gguf_file or "")
    return ModelSuspect(loaded.model, loaded.tokenizer, f"{name} ({within})" if within.name else name, loaded.revision)


def verify_from_hub(
    repo_id: PathLike,
    key: KeyLike,
    *,
    revision: str | None = None,
    subfolder: str | None = None,
    gguf_file: str | None = None,
    base: PathLike | None = None,
    token: str | bool | None = None,
    trust_remote_code: bool = False,
    allow_pickle: bool = False,
    device: str | None = None,
    hosted: bool = False,
    provider: str | None = None,
    samples: int = 1,
    timeout: float = 60.0,
    alpha: float = DEFAULT_ALPHA,
) -> Verdict:
    """Verify a Hub repo, a local folder or a GGUF file. The verdict's `revision` is the commit that was read.

    Args:
        gguf_file: Which GGUF file to read, if there are several.
        base: The model under a PEFT adapter, if not the one that the adapter names.
        trust_remote_code: Run the suspect's own modelling code on this machine.
        allow_pickle: Read `.bin` weights, with torch's tensors-only loader.
        device: Where to load it. By default, over all accelerators.
        hosted: Ask the repo's hosted inference and download nothing. The provider sees the questions.
        provider: Which inference provider; implies `hosted`.
    """
    key = resolve(key)
    require_alpha(alpha)
    source = Source(repo_id, revision, subfolder, gguf_file, token, trust_remote_code, allow_pickle)
    suspect = open_repo(source, base=base, device=device, hosted=hosted, provider=provider, timeout=timeout)
    return verify(suspect, key, samples=samples, alpha=alpha)
