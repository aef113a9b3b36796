"""A stand-in folder, for a model whose own files transformers would refuse or misread."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from transformers import AutoConfig

from ..compat import declare_gguf_version
from ..io.cache import scratch
from ..io.files import link
from .extras import require
from .formats import gguf_files, quantisation, tensor_files
from .formats.discovery import ADAPTER, WEIGHTS, index_of
from .hub.listing import Files
from .source import Source

GGUF = "model.gguf"


def _link_all(folder: Path, names: Iterable[str], into: Path) -> None:
    for name in names:
        link(folder.absolute() / name, into / name)


def stage(source: Source, files: Files, weights: list[str], stack: ExitStack) -> tuple[Path, Any, dict[str, Any]]:
    """A folder that transformers reads rightly, the model's config, and the arguments that name its files there."""

    def room(large: bool) -> Path:
        return stack.enter_context(scratch()) if large else Path(stack.enter_context(TemporaryDirectory()))

    folder, common = files.folder, {"trust_remote_code": source.trust_remote_code}
    if gguf_files.is_gguf(weights):
        require("gguf", "a GGUF file")
        declare_gguf_version()
        folder = room(large=len(weights) > 1)  # Alone, so that no neighbour's config or tokenizer is taken for its own.
        if len(weights) > 1:
            gguf_files.join(files.folder, weights, folder / GGUF)
        else:
            link(files.folder.absolute() / weights[0], folder / GGUF)
        # Given a bare name, transformers prefers a file of that name in the working directory.
        named: dict[str, Any] = common | {"gguf_file": str(folder.absolute() / GGUF)}
        return folder, AutoConfig.from_pretrained(folder, **named), named
    config, stored = AutoConfig.from_pretrained(folder, **common), tensor_files.read_all(folder, weights)
    scaled = quantisation.needed(stored)
    if scaled or ADAPTER in files.top():  # An adapter's config would send transformers to look for that adapter.
        folder = room(large=scaled)
        _link_all(files.folder, (name for name in files.top() if not WEIGHTS.fullmatch(name)), folder)
        if scaled:
            quantisation.write_plain(stored, config, folder)
        else:
            _link_all(files.folder, [*weights, *index_of(files, weights)], folder)
    return folder, config, common
