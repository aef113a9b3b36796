"""A patch: the owner's compact form of one buyer's copy. It holds two factors and digests, and no secret."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from ..editor.subspace import Update
from ..errors import EditMarkError
from ..files import PathLike
from ..models import weights
from ..models.checks import require_causal, require_merged, require_unquantised
from ..models.exhaustion import explained
from ..models.site import Site, find_site, own_name
from ..models.unwrapping import writer

FORMAT = "editmark-patch"
VERSION = 1
MAX_RANK = 384


@dataclass(frozen=True)
class Base:
    """The weights that a patch belongs to."""

    layer: str
    layer_digest: str
    rest_digest: str

    @classmethod
    def of(cls, model: Any, layer: str) -> "Base":
        name = f"{layer}.weight"
        return cls(layer, weights.tensor_digest(weights.read(model, name)), weights.model_digest(model, without=name))

    def shares_the_rest(self, model: Any, found: "Base") -> bool:
        """Whether the model, whose base is `found`, has our other weights. A stored digest may cover towers."""
        if self.rest_digest == found.rest_digest:
            return True
        whole = weights.has_towers(model) and weights.model_digest(model, without=f"{found.layer}.weight", towers=True)
        return self.rest_digest == whole


def compact(update: Update) -> Update:
    """The update as a patch will store it. Each pair of factors is balanced, so that both fit float16."""
    update = update.truncated(MAX_RANK)
    balance = (update.right.norm(dim=1) / update.left.norm(dim=0)).sqrt().clamp(min=1e-20)
    return Update((update.left * balance).half(), (update.right / balance[:, None]).half())


def _checksum(update: Update) -> str:
    return hashlib.sha256(
        (weights.tensor_digest(update.left) + weights.tensor_digest(update.right)).encode()
    ).hexdigest()


def serialise(update: Update, base: Base) -> bytes:
    metadata = {"format": FORMAT, "version": str(VERSION), "checksum": _checksum(update), **vars(base)}
    return save({name: tensor.cpu().contiguous() for name, tensor in vars(update).items()}, metadata)


def load(path: PathLike) -> tuple[Update, Base]:
    file_path = Path(path).expanduser()
    if not file_path.is_file():
        raise EditMarkError(f"There is no patch at {path}. `editmark ledger` lists each buyer's.")
    with suppress(OSError, SafetensorError, KeyError, ValueError), safe_open(file_path, "pt") as file:
        metadata = file.metadata() or {}
        if metadata["format"] == FORMAT and int(metadata["version"]) > VERSION:
            raise EditMarkError(f"The patch {path} comes from a newer release. Upgrade editmark_hf.")
        update = Update(file.get_tensor("left"), file.get_tensor("right"))
        if metadata["format"] == FORMAT and metadata["checksum"] == _checksum(update):
            return update, Base(*(metadata[name] for name in Base.__annotations__))
    raise EditMarkError(f"{path} is corrupt, or is not an editmark patch. Delete it, and issue that buyer again.")


def site_of(model: Any, path: PathLike) -> Site:
    """Where a patch would go."""
    if layer := own_name(model, load(path)[1].layer):
        with suppress(EditMarkError):
            return find_site(model, layer)
    raise _foreign(path)


def _foreign(path: PathLike) -> EditMarkError:
    return EditMarkError(
        f"The patch {path} belongs to other weights. Load the marked model that it was issued from, in that dtype."
    )


@explained()
def apply_patch(model: Any, path: PathLike) -> None:
    """Turn the owner's marked model into one buyer's copy, **in place**.

    Give the buyer the saved weights and never the patch, which shows what to remove.
    """
    update, base = load(path)
    model = writer(model)
    require_causal(model)
    require_merged(model)
    require_unquantised(model)
    site = site_of(model, path)
    found = Base.of(model, site.name)
    if not base.shares_the_rest(model, found):
        raise _foreign(path)
    if found.layer_digest != base.layer_digest:
        raise EditMarkError(
            f"The patch {path} doesn't fit: this model is already patched, or is not the marked one. "
            "Load the owner's marked model afresh."
        )
    with (
        weights.restoring(model, site.parameter, always=False) as original,
        torch.autocast(site.device.type, enabled=False),
    ):
        site.add(original, Update(update.left.to(site.device), update.right.to(site.device)).dense())
