"""Copying an adapter's files with its LoRA changed: as an adapter again, or merged into a whole model."""

import copy
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from safetensors.torch import save_file

from ..errors import EditMarkError, first_line
from ..io.progress import Progress
from ..modeling import lora, weights
from ..modeling.preparation import require_unquantised, without_peft_wrapper
from .copying import ChooseFiles, copy_file, copy_files, require_room
from .formats import tensor_files
from .formats.discovery import ADAPTER, ADAPTER_WEIGHTS, defining_files, read_json
from .hub.listing import ModelFiles, read_errors
from .loading import LoadedModel
from .saving import save_model, write_errors


def _other_files(loaded: LoadedModel, choose_files: ChooseFiles) -> list[str]:
    stored = tensor_files.read_all(loaded.files.folder, loaded.weights)
    return [name for name in choose_files(stored) if name != ADAPTER]


@dataclass(frozen=True, repr=False)
class AdapterCopy:
    """A plan for an adapter's copy. Only the LoRA's factors change, and the settings that describe them."""

    loaded: LoadedModel
    kept: Sequence[str]  # The other files.
    settings: dict[str, Any]  # The adapter's config, as it was loaded.
    unlocated = ()

    @classmethod
    @read_errors()
    def plan(cls, loaded: LoadedModel, into: Path, choose_files: ChooseFiles) -> "AdapterCopy":
        kept = _other_files(loaded, choose_files)
        require_room((loaded.files.folder / name for name in [*kept, *loaded.weights]), into)
        return cls(loaded, kept, copy.deepcopy(vars(lora.lora_config(loaded.model))))

    @property
    def converted(self) -> bool:
        return self.loaded.weights[0] != ADAPTER_WEIGHTS[0]

    def _write_config(self, into: Path) -> None:
        stored = read_json(ModelFiles(self.loaded.files.folder), ADAPTER)
        for name, value in vars(lora.lora_config(self.loaded.model)).items():
            if value != self.settings[name]:
                stored[name] = sorted(value) if isinstance(value, set) else value
        (into / ADAPTER).write_text(json.dumps(stored, indent=2) + "\n", encoding="utf-8")

    def write(self, into: Path, progress: Progress) -> bool:
        """Write the copy. Return whether the file's dtype rounded the edit; the model is then set to what it holds."""
        from peft import get_peft_model_state_dict

        model = self.loaded.model
        with write_errors():
            copy_files(self.loaded.files.folder, self.kept, into, progress)
            stored = tensor_files.read_all(self.loaded.files.folder, self.loaded.weights)
            dtype = next(values.dtype for name, values in stored.items() if ".lora_" in name)
            rounded = False
            for name, values in model.named_parameters():
                if ".lora_" in name and not values.to(dtype).to(values.dtype).equal(values):
                    weights.write(model, name, values.detach().to(dtype))
                    rounded = True
            now = get_peft_model_state_dict(model, save_embedding_layers=False)
            tensors = {name: values.clone() for name, values in stored.items() if ".lora_" not in name}
            tensors |= {name: values.to("cpu", dtype).contiguous() for name, values in now.items() if ".lora_" in name}
            save_file(tensors, into / ADAPTER_WEIGHTS[0], {"format": "pt"})
            tensor_files.make_readable(into)
            self._write_config(into)
        progress("Writing files", len(self.kept) + 1, len(self.kept) + 1)
        return rounded


def merged(loaded: LoadedModel) -> LoadedModel:
    """Return a loaded adapter merged into its base, in place."""
    try:
        require_unquantised(without_peft_wrapper(loaded.model))
    except EditMarkError:
        raise EditMarkError("The adapter's base is quantised. Give the unquantised one with --base.") from None
    try:
        return replace(loaded, model=loaded.model.merge_and_unload())
    except (AttributeError, NotImplementedError, ValueError) as error:
        raise EditMarkError(
            f"PEFT can't merge this adapter: {first_line(error)}. Mark its base model, and train the adapter on that."
        ) from None


@dataclass(frozen=True, repr=False)
class MergedCopy:
    """A plan for a whole model from a `merged` adapter. It has the adapter's other files, and the base's settings."""

    loaded: LoadedModel
    kept: Sequence[str]
    converted = False
    unlocated = ()

    @classmethod
    @read_errors()
    def plan(cls, loaded: LoadedModel, into: Path, choose_files: ChooseFiles) -> "MergedCopy":
        assert loaded.base_model
        require_room((loaded.base_model.files.folder / name for name in loaded.base_model.weights), into)
        return cls(loaded, _other_files(loaded, choose_files))

    def write(self, into: Path, progress: Progress) -> bool:
        """Write the model in the dtype that it has, which rounds nothing."""
        base = self.loaded.base_model
        assert base
        with write_errors():
            copy_files(self.loaded.files.folder, self.kept, into, progress)
            save_model(self.loaded.model, self.loaded.tokenizer, into)
            for name in defining_files(base.files, base.weights, code=False):
                if "processor" in name and not (into / name).exists():
                    copy_file(base.files.folder / name, into / name)
        progress("Writing files", len(self.kept) + 1, len(self.kept) + 1)
        return False
