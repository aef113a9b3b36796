"""Loading the user's own model, and writing its folder again. Imports are late, so that `--help` is instant."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import join_names
from ..io.files import user_path
from ..scheme.key import WatermarkKey
from . import output

if TYPE_CHECKING:
    from ..checkpoints.copying import CheckpointCopy
    from ..checkpoints.loading import LoadedModel, MemoryEstimator


def open_model(
    name: str,
    device: str | None,
    trust_remote_code: bool,
    revision: str | None = None,
    needs: "MemoryEstimator | None" = None,
) -> "LoadedModel":
    """Load the user's own model. Since it is theirs, tensors-only pickles are read too."""
    from ..checkpoints.loading import load

    source = Source(
        name, revision=revision, trust_remote_code=trust_remote_code, allow_pickle=True, device=device, own=True
    )
    return load(source, needs=needs)


def memory_estimator(layer: int | str | None, questions: int) -> "MemoryEstimator":
    from ..engine.memory import estimate_memory
    from ..modeling.edit_target import find_edit_target

    return lambda model: estimate_memory(find_edit_target(model, layer), questions)


def plan_copy(
    loaded: "LoadedModel", parameters: Sequence[str], into: Path, key: WatermarkKey | None
) -> "CheckpointCopy":
    """Plan a copy of the model's files, and print what won't be as in the source."""
    from ..checkpoints import unmarked_copies
    from ..checkpoints.copying import CheckpointCopy
    from ..publishing.leaks import holds_secret

    copy = CheckpointCopy.plan(loaded, parameters, into, partial(holds_secret, key))
    for matters, text in (
        (copy.unmarked, unmarked_copies.left_behind_message(copy.unmarked)),
        (copy.secrets, f"Left behind, since they hold secrets: {join_names(copy.secrets)}."),
        (copy.converted, f"The weights are written as safetensors, in place of {join_names(loaded.weights, 3)}."),
        (
            not loaded.files.whole,
            "The repo's files can't be listed, so only those that could be found are copied. Check for the rest.",
        ),
    ):
        if matters:
            output.note(text, "yellow")
    return copy


def require_outside(out: Path, model: str) -> None:
    """Refuse an output folder that lies inside the model's."""
    if os.path.isdir(model) and user_path(out).resolve().is_relative_to(Path(model).resolve()):
        raise EditMarkError(f"The output {out} would write into the input, {model}. Name a new folder outside it.")
