"""Loading the user's own model, and writing its folder again. Imports are late, so that `--help` is instant."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import join_names, one_line
from ..io.files import user_path
from ..io.progress import Progress
from ..scheme.store import KeyLike
from . import output

if TYPE_CHECKING:
    from ..checkpoints.adapter_copying import AdapterCopy, MergedCopy
    from ..checkpoints.copying import CheckpointCopy
    from ..checkpoints.loading import LoadedModel, MemoryEstimator

    Copy = CheckpointCopy | AdapterCopy | MergedCopy


def open_model(
    name: str,
    device: str | None,
    trust_remote_code: bool,
    revision: str | None = None,
    needs: "MemoryEstimator | None" = None,
    base: str | None = None,
) -> "LoadedModel":
    """Load the user's own model or adapter. Since it is theirs, tensors-only pickles are read too."""
    from ..checkpoints.loading import load

    options: dict[str, Any] = {"revision": revision, "base": base, "trust_remote_code": trust_remote_code}
    loaded = load(Source(name, **options, allow_pickle=True, device=device, own=True), needs=needs)
    if base and not loaded.base_model:
        raise EditMarkError(f"{name} is a whole model, and no adapter. Leave out --base.")
    return loaded


def open_whole_model(
    name: str,
    device: str | None,
    trust_remote_code: bool,
    revision: str | None = None,
    needs: "MemoryEstimator | None" = None,
) -> "LoadedModel":
    """Load the user's own model, with any adapter merged in."""
    from ..checkpoints.adapter_copying import merged

    loaded = open_model(name, device, trust_remote_code, revision, needs)
    if not loaded.base_model:
        return loaded
    output.note(f"{one_line(name)} is an adapter, and is merged into its base for this.")
    return merged(loaded)


def memory_estimator(layer: int | str | None, questions: int) -> "MemoryEstimator":
    from ..engine.memory import estimate_memory
    from ..modeling.edit_target import find_edit_target

    return lambda model: estimate_memory(find_edit_target(model, layer), questions)


def plan_copy(
    loaded: "LoadedModel",
    parameters: Callable[[], Sequence[str]],
    into: Path,
    key: KeyLike | None,
    include: Sequence[str] | None,
    exclude: Sequence[str] | None,
    required: Collection[str] | None = None,
) -> "Copy":
    """Plan a copy of the model's files, and print what won't be as in the source.

    `parameters` returns the names of those that will change, in a whole model. If only some are `required` to, the
    others may be left `unlocated`.
    """
    from ..checkpoints.adapter_copying import AdapterCopy, MergedCopy
    from ..checkpoints.copying import CheckpointCopy
    from ..checkpoints.formats.discovery import defining_files
    from ..modeling.preparation import has_peft
    from ..publishing.leaks import LeakScanner
    from ..publishing.outgoing import sort_files

    def choose_files(stored: Mapping[str, Any]) -> list[str]:
        outgoing = sort_files(loaded.files, loaded.weights, stored, LeakScanner(key), include or (), exclude or ())
        for name in outgoing.secrets.keys() & defining_files(loaded.files, loaded.weights, code=False):
            raise EditMarkError(
                f"The model's {one_line(name)} holds {outgoing.secrets[name]}. Take it out, and run again."
            )
        for text in outgoing.messages():
            output.note(text, "yellow")
        return outgoing.kept

    copy: Copy
    if not loaded.base_model:
        copy = CheckpointCopy.plan(loaded, parameters(), into, choose_files, required)
    else:
        copy = (AdapterCopy if has_peft(loaded.model) else MergedCopy).plan(loaded, into, choose_files)
    if copy.converted:
        output.note(f"The weights are written as safetensors, in place of {join_names(loaded.weights, 3)}.", "yellow")
    if not loaded.files.whole:
        output.note(
            "The repo's files can't be listed, so only those that could be found are copied. Check for the rest.",
            "yellow",
        )
    return copy


def write_copy(copy: "Copy", into: Path, progress: Progress) -> bool:
    """Write the copy, with no commitment to other weights in its card. Return whether its dtype rounded the edit."""
    from ..publishing import card

    rounded = copy.write(into, progress)
    if card.FILE in copy.kept:
        (into / card.FILE).write_bytes(card.without_section((into / card.FILE).read_bytes()))
    return rounded


def require_outside(out: Path, model: str) -> None:
    """Refuse an output folder that lies inside the model's."""
    if os.path.isdir(model) and user_path(out).resolve().is_relative_to(Path(model).resolve()):
        raise EditMarkError(f"The output {out} would write into the input, {model}. Name a new folder outside it.")
