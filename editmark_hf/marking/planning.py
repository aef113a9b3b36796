"""All that can be settled before a marking starts: its key, its layer and its release's name. Bad input stops here."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from ..config import WatermarkConfig, message_bytes, paper_options
from ..engine.batches import Example
from ..errors import EditMarkError
from ..modeling import images, lora, prompts
from ..modeling.edit_target import EditTarget, find_edit_target, local_layer_name
from ..modeling.preparation import require_editable, text_model_and_tokenizer
from ..scheme import significance, store
from ..scheme.key import WatermarkKey
from . import edit_examples, history
from .editing import lora_modules, target_for


@dataclass(frozen=True, repr=False)
class MarkingPlan:
    config: WatermarkConfig
    key: WatermarkKey
    target: EditTarget
    tokenizer: Any
    processor: Any  # The one that shows the model images, or None.
    examples: list[Example]  # The questions with their answers.
    release: str | None
    exist_ok: bool
    lora_modules: list[str]  # Those in which the model's LoRA needs a layer. Empty for a whole model.
    unsealed: Collection[str] = ()  # Parameters that couldn't be saved if they changed, and so take no seal.


def config_and_key(config: WatermarkConfig | None, given: store.KeyLike | None) -> tuple[WatermarkConfig, WatermarkKey]:
    """Make a key for the config or a config for the key, and check that they agree."""
    key = None if given is None else store.resolve_key(given)
    if config is None and key is not None:
        config = WatermarkConfig.paper(key.message) if key.scheme == "paper" else WatermarkConfig(key.message)
    if not isinstance(config, WatermarkConfig):
        raise EditMarkError("Pass the settings as a WatermarkConfig, such as WatermarkConfig(seal=True).")
    key = key or WatermarkKey.generate(config)
    if config.message is None:
        config = replace(config, message=key.message)
    unmasked = key.scheme == "paper"
    if key.message != message_bytes(config.message) or bool(paper_options(config)) != unmasked:
        raise EditMarkError(
            "The key was made for another message or method. Leave out `message`, and use the method that made the key."
        )
    questions = key.questions()
    if unmasked and significance.paper_p(questions, [[q.answer] for q in questions]) > significance.DEFAULT_ALPHA / 2:
        raise EditMarkError(
            "Unmasked, this message gives answers that an innocent model might give too. "
            "Choose another message, or the default scheme."
        )
    return config, key


def plan_marking(
    model: Any,
    tokenizer: Any,
    config: WatermarkConfig | None,
    given: store.KeyLike | None,
    release: str | None = None,
    exist_ok: bool = False,
) -> MarkingPlan:
    """Check a marking's inputs, and return what follows from them. Nothing is run, changed or stored."""
    config, key = config_and_key(config, given)
    given_tokenizer = tokenizer
    model, tokenizer = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    target = target_for(model, config)
    if not config.questions and config.layer is None and (note := history.own_mark(model, key)):
        target = find_edit_target(model, local_layer_name(model, note.layer))  # The new release's note names it too.
    adapted = lora.has_adapter(model)
    if adapted and config.questions and paper_options(config):
        raise EditMarkError("The paper's method edits a whole matrix. Merge the adapter, or use the default method.")
    context = prompts.Context(chat=prompts.has_chat_template(tokenizer))
    examples = edit_examples.question_examples(tokenizer, key.questions(), context)
    edit_examples.require_context_length(model, examples)
    modules = lora_modules(model, target, config.seal) if adapted else []
    processor = images.image_processor_for(model, given_tokenizer)
    if release is not None:
        history.require_free_name(key, release, unless_held_by=model if exist_ok else None)
    return MarkingPlan(config, key, target, tokenizer, processor, examples, release, exist_ok, modules)
