"""Finding what a model's source had that an upload from memory lacks."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from ..checkpoints import unmarked_copies
from ..checkpoints.formats import tensor_files
from ..checkpoints.formats.discovery import index_files, safetensors_files
from ..checkpoints.hub import listing
from ..checkpoints.hub.listing import ModelFiles
from ..checkpoints.source import Source
from ..io.display import join_names
from ..scheme.registrations import FILE, TOKEN_FILE
from .outgoing import is_hidden

# Saving folds each of these into the file after it.
_FOLDED = {
    **dict.fromkeys(("vocab.json", "merges.txt", "special_tokens_map.json", "added_tokens.json"), "tokenizer.json"),
    **dict.fromkeys(("preprocessor_config.json", "video_preprocessor_config.json"), "processor_config.json"),
    "chat_template.json": "chat_template.jinja",
}
_DERIVED = re.compile(r"(attn|attention)\.(masked_)?bias$|inv_freq$|causal_mask$|position_ids$|lm_head\.weight$")


def _unsaved(source: Mapping[str, Tensor], saved: Mapping[str, Tensor]) -> list[str]:
    """Return the source's tensors that saving dropped.

    It may rename one, so a new name of the same size accounts for it.
    """
    lacking = {key: tensor.numel() for key, tensor in source.items() if key not in saved}
    new = {key: tensor.numel() for key, tensor in saved.items() if key not in source}
    endings = {tuple(key.split(".")[-4:]) for key in new}
    spare = Counter(new.values())
    unsaved = []
    for key in sorted(lacking, key=lambda key: tuple(key.split(".")[-4:]) not in endings):
        spare[lacking[key]] -= 1
        if spare[lacking[key]] < 0 and not _DERIVED.search(key):
            unsaved.append(key)
    return unsaved


def missing_from_source(
    source: str, folder: Path, present: Collection[str], token: str | bool | None, offline: bool
) -> list[str]:
    """Return a source's files that aren't `present`, and name its tensors that aren't saved in `folder`."""
    found: list[str] = []
    with suppress(Exception):  # Only a warning depends on it, and the source may be long gone.
        repo = Source(source, token=token)
        list_repo = listing.list_cached if offline else listing.list_repo
        files = ModelFiles(Path(source)) if os.path.isdir(source) else list_repo(repo)
        if files is None:
            return []
        weights = safetensors_files(files)
        ignored = {*present, *weights, *index_files(files, weights), FILE, TOKEN_FILE, ".gitattributes"}
        found = [n for n in files.everything() if n not in ignored and _FOLDED.get(n) not in present]
        found = [name for name in found if not unmarked_copies.is_copy_by_name(name) and not is_hidden(name)]
        saved = tensor_files.read_all(folder, safetensors_files(ModelFiles(folder)))
        unsaved = _unsaved(tensor_files.read_all(files.folder, weights), saved)
        if unsaved:
            found.insert(0, f"the tensors {join_names(unsaved, 3)}")
    return found
