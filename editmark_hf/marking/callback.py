"""`EditMarkCallback`: marking a model when a `Trainer` has finished with it, in one process or under DDP."""

import logging
import os
import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import torch.distributed as distributed
from transformers import TrainerCallback

from ..checkpoints.saving import save_model
from ..config import WatermarkConfig
from ..engine.runner import Runner
from ..errors import EditMarkError, first_line
from ..io.cache import cache_folder
from ..io.files import require_folder
from ..modeling import lora
from ..modeling.edit_target import find_edit_target, local_layer_name
from ..modeling.preparation import text_model, unwrap
from ..scheme import store
from . import edit_examples
from .apply import WatermarkResult, apply_editmark
from .editing import changed_parameters, lora_modules
from .history import require_release_name
from .planning import config_and_key, plan_marking

_Result = TypeVar("_Result")
_logger = logging.getLogger("editmark_hf")


def _is_one_of_several() -> bool:
    return distributed.is_available() and distributed.is_initialized() and distributed.get_world_size() > 1


def _on_main_process(job: Callable[[], _Result]) -> _Result:
    """Run a job in the main process alone. Every process gets its result, or raises its error."""
    if not _is_one_of_several():
        return job()
    outcome: list[Any] = [None, None]
    if distributed.get_rank() == 0:
        try:
            outcome[0] = job()
        except BaseException as error:
            cause = str(error) if isinstance(error, EditMarkError) else f"The main process failed: {first_line(error)}."
            distributed.broadcast_object_list([None, cause], src=0)
            raise
    distributed.broadcast_object_list(outcome, src=0)
    if outcome[1] is not None:
        raise EditMarkError(outcome[1])
    return outcome[0]


def _copy_to_other_processes(model: Any, result: WatermarkResult, seal: bool) -> None:
    """Give every replica the main process's marked weights."""
    model = text_model(model)
    target = find_edit_target(model, local_layer_name(model, result.layer))
    with lora.extended(model, lora_modules(model, target, seal) if result.rank else [], result.rank):
        for name in changed_parameters(model, target, seal):
            distributed.broadcast(model.get_parameter(name).detach(), src=0)


def _require_supported_arguments(args: Any) -> None:
    """Refuse training that shards the model, or that would upload it before it is marked."""
    deepspeed = getattr(args, "hf_deepspeed_config", None)
    parallel = getattr(args, "parallelism_config", None)
    uses_fsdp = args.fsdp or os.environ.get("ACCELERATE_USE_FSDP", "").lower() == "true"
    splits_weights = parallel and (parallel.tp_size > 1 or parallel.dp_shard_size > 1)
    if uses_fsdp or splits_weights or (deepspeed and deepspeed.is_zero3()):
        raise EditMarkError(
            "This training shards the model over processes, as FSDP, ZeRO-3 and tensor parallelism do. "
            "Leave out EditMarkCallback, and mark the saved model with `editmark embed`."
        )
    if args.push_to_hub and args.hub_strategy != "end" and args.save_strategy != "no":
        strategy = getattr(args.hub_strategy, "value", args.hub_strategy)
        raise EditMarkError(
            f"With hub_strategy={strategy!r}, the Trainer would upload checkpoints before they are marked, and the "
            "repo's history would keep them. Set hub_strategy='end'."
        )


def _unmarked_folder(output_dir: str) -> Path:
    """Return a new folder for the unmarked model. Both we and the Trainer leave `checkpoint-*` out of an upload."""
    names = (f"checkpoint-unmarked-{number}" if number > 1 else "checkpoint-unmarked" for number in count(1))
    return next(Path(output_dir, name) for name in names if not Path(output_dir, name).exists())


def _embed_flags(config: WatermarkConfig) -> list[str]:
    """Return the flags that give `editmark embed` these settings. The key stands for the seed."""
    flags = []
    for setting in fields(config):
        value = getattr(config, setting.name)
        has_flag = "help" in setting.metadata and setting.name != "seed"
        if has_flag and isinstance(value, str | int | os.PathLike) and value != setting.default:
            if isinstance(value, bool):
                flags.append(f"--{setting.name}" if value else f"--no-{setting.name}")
            else:
                flags += [f"--{setting.name}", str(value)]
    return flags


class EditMarkCallback(TrainerCallback):
    """Marks the model or its LoRA when training ends, so that `save_model` and `push_to_hub` release a marked one.

    Whatever can be known to fail is refused before the first step. If marking fails all the same, the unmarked model
    is saved under `output_dir`, and `train` raises an error. Of a mark that the model had before it was trained, only
    what has faded is renewed.

    Args:
        config: The watermark's settings. Without it, the defaults are used, and the model is sealed too.
        key: An existing key to embed, rather than a new one.
        release: The name under which the key store records the marked weights.

    Attributes:
        result: The `WatermarkResult`, in every process, once training has ended. Until then it is None.
    """

    def __init__(
        self, config: WatermarkConfig | None = None, *, key: store.KeyLike | None = None, release: str | None = None
    ) -> None:
        given = WatermarkConfig() if config is None and key is None else config
        checked, self._key = config_and_key(given, key)
        self._config = replace(checked, seal=True) if config is None else checked
        if release is not None:
            require_release_name(release)
        self._release = release
        self.result: WatermarkResult | None = None

    def _check(self, args: Any, model: Any, tokenizer: Any) -> None:
        """Raise whatever error marking would raise before it runs the model, and store the key."""
        if tokenizer is None:
            raise EditMarkError("EditMarkCallback needs the tokenizer. Give it to the Trainer as `processing_class`.")
        config = self._config
        plan = plan_marking(model, tokenizer, config, self._key, self._release)
        edit_examples.read_corpus_tokens(Runner(plan.target), plan.tokenizer, config.corpus, config.corpus_tokens)
        require_folder(Path(args.output_dir))
        if config.seal:
            require_folder(cache_folder())
        store.store_key(self._key)
        require_folder(store.home())

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.result = None
        _require_supported_arguments(args)
        _on_main_process(lambda: self._check(args, kwargs["model"], kwargs.get("processing_class")))

    def _save_unmarked(self, args: Any, model: Any, tokenizer: Any) -> str:
        """Save the trained model, and say how to go on from there."""
        folder = _unmarked_folder(args.output_dir)
        try:
            save_model(unwrap(model), tokenizer, folder)
        except EditMarkError as error:
            return f"The trained model is unmarked, and only in memory. {error}"
        words = ["editmark", "embed", str(folder), "OUT", "--key", self._key.fingerprint, *_embed_flags(self._config)]
        command = shlex.join([*words, *(["--release", self._release] if self._release else []), "--exist-ok"])
        return f"The trained model is saved, unmarked, in {folder}. Don't release it. To mark it, run `{command}`."

    def _mark(self, args: Any, model: Any, tokenizer: Any) -> WatermarkResult:
        model.zero_grad(set_to_none=True)
        try:
            result = apply_editmark(model, tokenizer, self._config, key=self._key, release=self._release, exist_ok=True)
        except Exception as error:
            cause = str(error) if isinstance(error, EditMarkError) else f"{type(error).__name__}: {first_line(error)}."
            raise EditMarkError(f"Marking failed. {cause} {self._save_unmarked(args, model, tokenizer)}") from error
        except KeyboardInterrupt:
            _logger.warning("Marking was interrupted. %s", self._save_unmarked(args, model, tokenizer))
            raise
        _logger.warning("The model is marked, as release %s. Back up its key: %s", result.release, result.key_path)
        return result

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        model = kwargs["model"]
        result = _on_main_process(lambda: self._mark(args, model, kwargs["processing_class"]))
        if _is_one_of_several():
            _copy_to_other_processes(model, result, self._config.seal)
        self._key = result.key
        self.result = result
