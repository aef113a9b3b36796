"""From whatever names a suspect to something that `verify` and `trace` can ask."""

import os
import re
from typing import Any

from ..errors import EditMarkError
from ..files import PathLike
from .interview import Suspect


def is_url(target: object) -> bool:
    return isinstance(target, str) and bool(re.match(r"\w+://", target))


def open_suspect(
    target: Any,
    tokenizer: Any = None,
    *,
    model: str | None = None,
    api_key: str | None = None,
    route: str | None = None,
    timeout: float = 60.0,
    retries: int = 3,
    max_tokens: int | None = None,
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
) -> Suspect:
    """Open a suspect once, to pass to `verify` or `trace` in place of `ask`.

    `target` is a loaded model (with its `tokenizer`), a server's URL, a repo, a folder or a GGUF file. The arguments
    up to `max_tokens` are those of `verify_endpoint`, and the rest those of `verify_from_hub`.
    """
    # Imported here, so that asking a server doesn't wait for torch.
    if is_url(target):
        from .servers.endpoint import REPLY_TOKENS, EndpointSuspect

        if re.match(r"https?://(www\.)?(huggingface\.co|hf\.co)/", target):
            raise EditMarkError("That is a page on the Hub, not an API. Give the repo's id, such as 'acme/model'.")
        limit = REPLY_TOKENS if max_tokens is None else max_tokens
        return EndpointSuspect(
            target, model=model, api_key=api_key, route=route, timeout=timeout, retries=retries, max_tokens=limit
        )
    if isinstance(target, (str, os.PathLike)):
        from ..checkpoints.loading import Source
        from .repo import open_repo

        source = Source(target, revision, subfolder, gguf_file, token, trust_remote_code, allow_pickle)
        return open_repo(
            source, base=base, device=device, hosted=hosted, provider=provider, timeout=timeout, retries=retries
        )
    from .model import ModelSuspect

    return ModelSuspect(target, tokenizer, getattr(target, "name_or_path", None) or "a loaded model")
