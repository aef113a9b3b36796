"""A patch: the owner's compact form of one buyer's copy. It holds an edit, a seal or both, and not the key's secret."""

import hashlib
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..editor.subspace import Update
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io import cache
from ..io.files import PathLike
from ..modeling import weights
from ..modeling.backup import WeightBackup, backup_weights, restoring
from ..modeling.edit_target import EditTarget, find_edit_target, local_layer_name
from ..modeling.preparation import require_causal, require_merged, require_unquantised, text_model
from ..modeling.projections import DownProjection
from ..scheme.patterns import BucketLayout, BuyerPattern
from ..seal.buyers import BuyerScales

FORMAT = "editmark-patch"
VERSION = 2  # A patch without a seal is written as version 1.
MAX_RANK = 384


@dataclass(frozen=True)
class BaseWeights:
    """The weights that a patch belongs to."""

    layer: str
    layer_digest: str
    rest_digest: str

    @classmethod
    def of(cls, model: Any, layer: str) -> "BaseWeights":
        name = f"{layer}.weight"
        return cls(layer, cache.tensor_digest(weights.read(model, name)), weights.model_digest(model, without=name))

    def shares_the_rest(self, model: Any, found: "BaseWeights") -> bool:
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


@dataclass(frozen=True, repr=False)
class Patch:
    base: BaseWeights
    update: Update | None = None
    seal: tuple[BuyerScales, BuyerPattern] | None = None

    def _tensors(self) -> dict[str, Tensor]:
        tensors = dict(vars(self.update)) if self.update else {}
        if self.seal:
            scales, buyer_pattern = self.seal
            seeds = torch.frombuffer(bytearray(buyer_pattern.layout.seed + buyer_pattern.seed), dtype=torch.uint8)
            tensors |= vars(scales) | {"seeds": seeds.view(2, -1)}
        return {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}

    def serialised(self) -> bytes:
        tensors, version = self._tensors(), VERSION if self.seal else 1
        metadata = {"format": FORMAT, "version": str(version), "checksum": _checksum(tensors), **vars(self.base)}
        return save(tensors, metadata)

    def places(self, model: Any, path: PathLike) -> tuple[EditTarget, list[DownProjection]]:
        """Where the edit would go, and the seal."""
        down_projections = self.seal[0].down_projections(model) if self.seal else []
        if (layer := local_layer_name(model, self.base.layer)) and down_projections is not None:
            with suppress(EditMarkError):
                return find_edit_target(model, layer), down_projections
        raise _wrong_model_error(path)

    def write(self, target: EditTarget, down_projections: list[DownProjection], backup: WeightBackup | None) -> None:
        """A seal takes a spill, and rolling that back is the caller's job."""
        if self.seal and backup:
            self.seal[0].seal(down_projections, self.seal[1]).write(backup)
        if update := self.update:
            with (
                restoring(target.model, target.parameter, always=False) as original,
                torch.autocast(target.device.type, enabled=False),
            ):
                target.add(original, Update(update.left.to(target.device), update.right.to(target.device)).dense())


def _checksum(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256("".join(cache.tensor_digest(tensors[name]) for name in sorted(tensors)).encode()).hexdigest()


def _from_tensors(base: BaseWeights, tensors: dict[str, Tensor]) -> Patch:
    update = Update(tensors["left"], tensors["right"]) if "left" in tensors or "seeds" not in tensors else None
    if "seeds" not in tensors:
        return Patch(base, update)
    layout, seed = (row.numpy().tobytes() for row in tensors["seeds"])
    scales = BuyerScales(*(tensors[name] for name in BuyerScales.__annotations__))
    return Patch(base, update, (scales, BuyerPattern(BucketLayout(layout), seed)))


def load(path: PathLike) -> Patch:
    file_path = Path(path).expanduser()
    if not file_path.is_file():
        raise EditMarkError(f"There is no patch at {path}. `editmark ledger` lists each buyer's.")
    with (
        suppress(OSError, SafetensorError, KeyError, ValueError),
        torch.device("cpu"),
        safe_open(file_path, "pt") as file,
    ):
        metadata = file.metadata() or {}
        if metadata["format"] == FORMAT:
            if int(metadata["version"]) > VERSION:
                raise EditMarkError(f"The patch {path} comes from a newer release. Upgrade editmark_hf.")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
            if metadata["checksum"] == _checksum(tensors):
                return _from_tensors(BaseWeights(*(metadata[name] for name in BaseWeights.__annotations__)), tensors)
    raise EditMarkError(f"{path} is corrupt, or is not an editmark patch. Delete it, and issue that buyer again.")


def parameters_of(model: Any, path: PathLike) -> list[str]:
    """Those that a patch would change."""
    patch = load(path)
    target, down_projections = patch.places(model, path)
    return list(
        dict.fromkeys(
            [target.parameter] * bool(patch.update) + [projection.parameter for projection in down_projections]
        )
    )


def _wrong_model_error(path: PathLike) -> EditMarkError:
    return EditMarkError(
        f"The patch {path} belongs to other weights, or this model is already patched. "
        "Load the marked model that it was issued from, in that dtype."
    )


@translate_oom()
def apply_patch(model: Any, path: PathLike) -> None:
    """Turn the owner's marked model into one buyer's copy, **in place**.

    Give the buyer the saved weights and never the patch, which shows what to remove.
    """
    patch, model = load(path), text_model(model)
    require_causal(model)
    require_merged(model)
    require_unquantised(model)
    target, down_projections = patch.places(model, path)
    found = BaseWeights.of(model, target.name)
    if not patch.base.shares_the_rest(model, found):
        raise _wrong_model_error(path)
    if found.layer_digest != patch.base.layer_digest:
        raise EditMarkError(
            f"The patch {path} doesn't fit: this model is already patched, or is not the marked one. "
            "Load the owner's marked model afresh."
        )
    with backup_weights(model) if patch.seal else nullcontext() as backup:
        patch.write(target, down_projections, backup)
