"""Opening a suspect from whatever names it: a loaded model, a URL, a repo, a folder or a GGUF file.

Each kind is imported as it is opened, so that asking a server doesn't wait for torch.
"""

import os
import re
from typing import Any

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import model_name
from ..io.files import PathLike
from .base import Suspect
from .options import ServerOptions


def is_url(target: object) -> bool:
    return isinstance(target, str) and bool(re.match(r"\w+://", target))


def open_suspect(
    target: Any,
    tokenizer: Any = None,
    *,
    model: str | None = None,
    api_key: str | None = None,
    route: str | None = None,
    timeout: float = ServerOptions.timeout,
    retries: int = ServerOptions.retries,
    max_tokens: int | None = None,
    revision: str | None = None,
    subfolder: str | None = None,
    gguf_file: str | None = None,
    weights_file: str | None = None,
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
    source = Source(
        target,
        revision=revision,
        subfolder=subfolder,
        gguf_file=gguf_file,
        weights_file=weights_file,
        base=base,
        token=token,
        trust_remote_code=trust_remote_code,
        allow_pickle=allow_pickle,
        device=device,
    )
    server = ServerOptions(
        model=model,
        api_key=api_key,
        route=route,
        timeout=timeout,
        retries=retries,
        max_tokens=max_tokens,
        hosted=hosted,
        provider=provider,
    )
    suspect = open_lazily(target, tokenizer, source, server)
    suspect.prepare()
    return suspect


def open_lazily(target: Any, tokenizer: Any, source: Source, server: ServerOptions) -> Suspect:
    """Open any kind of suspect. A repo is only listed, since its seal can be read without loading it."""
    if is_url(target):
        if re.match(r"https?://(www\.)?(huggingface\.co|hf\.co)/", target):
            raise EditMarkError("That is a page on the Hub, not an API. Give the repo's id, such as 'acme/model'.")
        return open_server(target, server)
    if isinstance(target, (str, os.PathLike)):
        return open_repo(source, server)
    return open_model(target, tokenizer)


def open_server(url: str, options: ServerOptions) -> Suspect:
    from .servers.endpoint import EndpointSuspect

    return EndpointSuspect(url, options)


def open_repo(source: Source, server: ServerOptions) -> Suspect:
    """Open a repo, a folder or a GGUF file: to examine here, or to ask through the repo's hosted inference."""
    name = os.fspath(source.name)
    if server.asks_the_hub:
        from .servers.hosted import HostedSuspect

        if source.revision or source.subfolder or source.gguf_file or source.weights_file:
            raise EditMarkError("Hosted inference can't choose a revision, subfolder or file. Leave out `hosted`.")
        return HostedSuspect(name, source.token, server)
    from .repo import RepoSuspect

    return RepoSuspect(source)


def open_model(model: Any, tokenizer: Any) -> Suspect:
    from ..modeling.preparation import unwrap
    from .model import ModelSuspect

    name = getattr(unwrap(model), "name_or_path", None)
    return ModelSuspect(model, tokenizer, model_name(name) if name else "a loaded model")
