"""Loading the user's own model, and writing its folder again. Imports are late, so that `--help` is instant."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ..checkpoints.source import Source
from ..errors import EditMarkError
from ..io.display import some
from ..scheme.key import WatermarkKey
from . import output

if TYPE_CHECKING:
    from ..checkpoints.copying import Copy
    from ..checkpoints.loading import Foresight, Loaded


def open_model(
    name: str,
    device: str | None,
    trust_remote_code: bool,
    revision: str | None = None,
    needs: "Foresight | None" = None,
) -> "Loaded":
    """The user's own model, so tensors-only pickles are read too."""
    from ..checkpoints.loading import load

    source = Source(
        name, revision=revision, trust_remote_code=trust_remote_code, allow_pickle=True, device=device, own=True
    )
    return load(source, needs=needs)


def room_to_edit(layer: int | str | None, questions: int) -> "Foresight":
    from ..engine.memory import needs
    from ..modeling.edit_target import find_site

    return lambda model: needs(find_site(model, layer), questions)


def plan_copy(loaded: "Loaded", parameters: Sequence[str], into: Path, key: WatermarkKey | None) -> "Copy":
    """Also says what won't be as in the source."""
    from ..checkpoints import unmarked_copies
    from ..checkpoints.copying import Copy
    from ..publishing.leaks import holds_secret

    copy = Copy.plan(loaded, parameters, into, partial(holds_secret, key))
    for matters, text in (
        (copy.twins, unmarked_copies.left_behind(copy.twins)),
        (copy.secrets, f"Left behind, since they hold secrets: {some(copy.secrets)}."),
        (copy.converted, f"The weights are written as safetensors, in place of {some(loaded.weights, 3)}."),
        (
            not loaded.files.whole,
            "The repo's files can't be listed, so only those that could be found are copied. Check for the rest.",
        ),
    ):
        if matters:
            output.note(text, "yellow")
    return copy


def require_outside(out: Path, model: str) -> None:
    if Path(model).is_dir() and out.expanduser().resolve().is_relative_to(Path(model).resolve()):
        raise EditMarkError(f"The output {out} would write into the input, {model}. Name a new folder outside it.")
