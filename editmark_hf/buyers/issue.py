"""Making each buyer's copy from the owner's marked model."""

import os
from pathlib import Path
from typing import Any

import torch

from ..config import require_int
from ..engine import memory
from ..engine.frozen import borrowed
from ..engine.oom import explained
from ..errors import EditMarkError
from ..io.files import PathLike, require_folder
from ..io.progress import Progress, bars, shown
from ..marking import locating
from ..modeling.edit_target import find_site
from ..modeling.preparation import require_editable
from ..models.unwrapping import plain
from ..scheme import store
from ..seal.embed import is_sealed
from . import ledger, names, patch
from .making import Run, make
from .questions import BuyerCode


@explained("A lower `batch_size` needs less.")
def issue_copies(
    model: Any,
    tokenizer: Any,
    key: store.KeyLike,
    buyers: names.Buyers,
    out_dir: PathLike,
    *,
    layer: int | str | None = None,
    batch_size: int | None = None,
    progress: Progress | None = bars,
    questions: bool = True,
) -> dict[str, Path]:
    """Make a patch for each buyer from a marked model, which comes back unchanged. Returns each buyer's patch.

    A sealed model's copies get a buyer's seal too. Buyers whose patch is already in `out_dir` are skipped. Under
    `accelerate launch`, each process makes its share and returns the paths of that share.

    Args:
        buyers: A list of names, or a text or CSV file.
        layer: Where to write. By default, the layer that holds the owner's mark.
        batch_size: Buyers solved together: by default 4 on an accelerator, and 2 on a CPU.
        progress: As in `apply_editmark`.
        questions: Teach each copy its buyer's answers, by which a server can be traced. Without them a copy takes no
            time to make, but needs a sealed model, and is traced only by its weights.
    """
    key = store.resolve(key)
    code, everyone = BuyerCode(key), names.collect(buyers, strict=True)
    folder = Path(out_dir).expanduser().absolute()
    ledger.admit(key, everyone, folder)
    model, tokenizer = plain(model, tokenizer)
    require_editable(model, tokenizer)
    site = find_site(model, locating.marked_layer(model, tokenizer, key) if layer is None else layer)
    size = (2 if site.device.type == "cpu" else 4) if batch_size is None else batch_size
    require_int("batch_size", size, 1, 1024)
    require_folder(folder)
    sealed = is_sealed(model, tokenizer, key)
    if not (sealed or questions):
        raise EditMarkError(
            f"The model doesn't carry the seal of key {key.fingerprint}, so a copy without questions would name "
            "nobody. Mark the original with `seal`, or keep the questions."
        )
    base = patch.Base.of(model, site.name)
    store.keep(key)

    paths = {identity: code.patch_path(folder, identity) for identity in _share(list(everyone))}
    run, todo = Run(site, tokenizer, key, base, everyone, paths, questions), []
    for identity, path in paths.items():
        if path.exists():  # Recorded again, in case a kill came between the patch and its entry.
            run.record(identity)
        else:
            todo.append(identity)
    if todo:
        if questions:
            memory.foresee(site, len(code.questions) * min(size, len(todo)))
        with shown(progress) as progress, borrowed(model):
            progress("Issuing copies", 0, len(todo))
            make(run, todo, sealed, size, progress)
            progress("Issuing copies", len(todo), len(todo))
    return {everyone[identity]: path for identity, path in paths.items()}


def launched() -> Any:
    """accelerate's view of this process, if it is one of several. Asking otherwise would fix accelerate's state."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2:
        return None
    from accelerate import PartialState

    return PartialState(cpu=not torch.accelerator.is_available())


def _share(identities: list[str]) -> list[str]:
    state = launched()
    return identities[state.process_index :: state.num_processes] if state else identities
