"""A patch: the owner's compact form of one buyer's copy. It holds an edit, a seal or both, and not the key's secret."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..editor.subspace import Update
from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..io import cache
from ..io.files import PathLike, user_path
from ..modeling import lora, weights
from ..modeling.backup import WeightBackup, backup_weights
from ..modeling.edit_target import EditTarget, find_edit_target, local_layer_name
from ..modeling.preparation import (
    require_causal,
    require_merged,
    require_writable_weights,
    text_model,
)
from ..modeling.projections import SealedParameter
from ..scheme.patterns import BucketLayout, BuyerPattern
from ..seal.buyers import BuyerScales

FORMAT = "editmark-patch"
VERSION = 3  # Only a LoRA's patch is written as that. Another is version 2 if it has a seal, and else version 1.
MAX_RANK = 384


@dataclass(frozen=True)
class BaseWeights:
    """The weights that a patch belongs to."""

    layer: str
    layer_digest: str
    rest_digest: str

    @classmethod
    def of(cls, model: Any, layer: str) -> "BaseWeights":
        """Hash a whole model's weights, or only the factors of its LoRA, whose base may be loaded in any precision."""
        if not lora.has_adapter(model):
            name = f"{layer}.weight"
            return cls(layer, cache.tensor_digest(weights.read(model, name)), weights.model_digest(model, without=name))
        digests = {
            module: "".join(map(cache.tensor_digest, lora.read_factors(model, module)))
            for module in lora.plain_lora_modules(model)
        }
        own = digests.pop(layer, "")
        return cls(
            layer, *(hashlib.sha256(text.encode()).hexdigest() for text in (own, "".join(sorted(digests.values()))))
        )

    def shares_the_rest(self, model: Any, found: "BaseWeights") -> bool:
        """Say whether a model has our weights outside the edited layer. A stored digest may also cover towers."""
        if self.rest_digest == found.rest_digest:
            return True
        whole = weights.has_towers(model) and weights.model_digest(model, without=f"{found.layer}.weight", towers=True)
        return self.rest_digest == whole


def compact(update: Update) -> Update:
    """Return an update as a patch stores it: of limited rank, with each pair of factors balanced to fit float16."""
    update = update.truncated(MAX_RANK).balanced()
    return Update(update.left.half(), update.right.half())


@dataclass(frozen=True, repr=False)
class Patch:
    """The weights that it applies to, with a low-rank update, a buyer's seal, or both."""

    base: BaseWeights
    update: Update | None = None
    seal: tuple[BuyerScales, BuyerPattern] | None = None
    lora_rank: int | None = None  # The copy's, if it is a LoRA. `update` then replaces the edited layer's factors.

    def _tensors(self) -> dict[str, Tensor]:
        tensors = dict(vars(self.update)) if self.update else {}
        if self.seal:
            scales, buyer_pattern = self.seal
            seeds = torch.frombuffer(bytearray(buyer_pattern.layout.seed + buyer_pattern.seed), dtype=torch.uint8)
            tensors |= vars(scales) | {"seeds": seeds.view(2, -1)}
        return {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}

    def serialised(self) -> bytes:
        tensors = self._tensors()
        metadata = {"format": FORMAT, "version": "2" if self.seal else "1", "checksum": _checksum(tensors)}
        metadata |= vars(self.base)
        if self.lora_rank:
            metadata |= {"version": "3", "lora_rank": str(self.lora_rank)}
        return save(tensors, metadata)

    def places(self, model: Any, path: PathLike) -> tuple[EditTarget, list[SealedParameter]]:
        """Find the edit's target and the seal's matrices in a model. `path` names the patch in errors."""
        down_projections = self.seal[0].down_projections(model) if self.seal else []
        same_kind = lora.has_adapter(model) == bool(self.lora_rank)
        if same_kind and (layer := local_layer_name(model, self.base.layer)) and down_projections is not None:
            with suppress(EditMarkError):
                return find_edit_target(model, layer), down_projections
        raise _wrong_model_error(path)

    def write(self, target: EditTarget, down_projections: list[SealedParameter], backup: WeightBackup) -> None:
        """Add the seal and the edit to the backup's model.

        Raising a LoRA's rank first, and rolling back, are the caller's job.
        """
        if self.seal:
            scales, pattern = self.seal
            scales.seal(down_projections, pattern).write(backup)
        if self.update and self.lora_rank:
            lora.write_factors(backup, target.name, self.update.left.T.float(), self.update.right.T.float())
        elif self.update:
            with torch.autocast(target.device.type, enabled=False):
                update = Update(self.update.left.to(target.device), self.update.right.to(target.device))
                target.add(backup.take(target.parameter), update.dense())


def _checksum(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256("".join(cache.tensor_digest(tensors[name]) for name in sorted(tensors)).encode()).hexdigest()


def _from_file(metadata: dict[str, str], tensors: dict[str, Tensor]) -> Patch:
    base = BaseWeights(*(metadata[name] for name in BaseWeights.__annotations__))
    rank = int(metadata["lora_rank"]) if metadata["version"] == "3" else None
    update = Update(tensors["left"], tensors["right"]) if "left" in tensors or "seeds" not in tensors else None
    if "seeds" not in tensors:
        return Patch(base, update, None, rank)
    layout, seed = (row.numpy().tobytes() for row in tensors["seeds"])
    scales = BuyerScales(*(tensors[name] for name in BuyerScales.__annotations__))
    return Patch(base, update, (scales, BuyerPattern(BucketLayout(layout), seed)), rank)


def load(path: PathLike) -> Patch:
    """Read a patch's file, and check its checksum."""
    local = user_path(path)
    if not local.is_file():
        raise EditMarkError(f"There is no patch at {path}. `editmark ledger` lists each buyer's.")
    with suppress(OSError, SafetensorError, KeyError, ValueError), torch.device("cpu"), safe_open(local, "pt") as file:
        metadata = file.metadata() or {}
        if metadata["format"] == FORMAT:
            if int(metadata["version"]) > VERSION:
                raise EditMarkError(f"The patch {path} comes from a newer release. Upgrade editmark_hf.")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
            if metadata["checksum"] == _checksum(tensors):
                return _from_file(metadata, tensors)
    raise EditMarkError(f"{path} is corrupt, or is not an editmark patch. Delete it, and issue that buyer again.")


def parameters_of(model: Any, path: PathLike) -> list[str]:
    """Return the names of the parameters that a patch would change."""
    patch = load(path)
    target, down_projections = patch.places(model, path)
    edited = [target.parameter] if patch.update else []
    return list(dict.fromkeys(edited + [projection.parameter for projection in down_projections]))


def _wrong_model_error(path: PathLike) -> EditMarkError:
    return EditMarkError(
        f"The patch {path} belongs to other weights, or this model is already patched. "
        "Load the marked model that it was issued from, in that dtype."
    )


def _require_fit(patch: Patch, model: Any, path: PathLike) -> tuple[EditTarget, list[SealedParameter]]:
    """Check that a model has the weights that a patch was made from, and return the patch's `places` in it."""
    target, down_projections = patch.places(model, path)
    found = BaseWeights.of(model, target.name)
    if not patch.base.shares_the_rest(model, found):
        raise _wrong_model_error(path)
    if found.layer_digest != patch.base.layer_digest:
        raise EditMarkError(
            f"The patch {path} doesn't fit: this model is already patched, or is not the marked one. "
            "Load the owner's marked model afresh."
        )
    return target, down_projections


def fits(model: Any, path: PathLike) -> bool:
    """Say whether a patch was made from this model's weights."""
    patch = load(path)
    with suppress(EditMarkError):
        _require_fit(patch, text_model(model), path)
        return True
    return False


@translate_oom()
def apply_patch(model: Any, path: PathLike) -> None:
    """Turn the owner's marked model, or its LoRA, into one buyer's copy, **in place**.

    Give the buyer the saved weights and never the patch, which shows what to remove.
    """
    patch = load(path)
    model = text_model(model)
    require_causal(model)
    if not patch.lora_rank:
        require_merged(model)
    require_writable_weights(model)
    target, down_projections = _require_fit(patch, model, path)
    with (
        lora.extended(model, [], patch.lora_rank),
        backup_weights(model, on_disk=bool(patch.seal) and not patch.lora_rank) as backup,
    ):
        patch.write(target, down_projections, backup)
