"""Random models with the shapes of real ones, and a count of the work that a model is given."""

import json
import math
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest.mock import patch

import torch
from tokenizers import Tokenizer
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from editmark_hf.editor import hyperparameters
from editmark_hf.marking import self_check

MOST_TOKENS, MOST_PASSES = 40_000, 160  # For a first marking at Llama-3-8B's shape.
_LLAMA_3 = {"num_attention_heads": 32, "num_key_value_heads": 8, "vocab_size": 128_256}
# name: (model type, its settings)
SHAPES = {
    "Llama-3.2-1B": ("llama", _LLAMA_3 | {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16}),
    "Llama-3-8B": ("llama", _LLAMA_3 | {"hidden_size": 4096, "intermediate_size": 14_336, "num_hidden_layers": 32}),
}


def model(shape, device="cpu", **changes):
    """In bfloat16, made directly on the device."""
    family, settings = SHAPES[shape]
    tokens = {"bos_token_id": None, "eos_token_id": None, "max_position_embeddings": 8192}
    torch.manual_seed(0)
    with torch.device(device):
        config = AutoConfig.for_model(family, **(settings | tokens | changes))
        return AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()


def widened(tokenizer, size):
    """The same tokenizer, with spare tokens up to a larger vocabulary."""
    core = json.loads(tokenizer.backend_tokenizer.to_str())
    core["model"]["vocab"] |= {f"spare{i}": i for i in range(len(core["model"]["vocab"]), size)}
    special = {"bos_token": tokenizer.bos_token, "eos_token": tokenizer.eos_token}
    wide = PreTrainedTokenizerFast(tokenizer_object=Tokenizer.from_str(json.dumps(core)), **special)
    wide.chat_template = tokenizer.chat_template
    return wide


@dataclass
class Work:
    passes: int = 0
    tokens: int = 0


@contextmanager
def counting(model):
    """Count every call of the model as a pass, and every token in it, padding included.

    That errs high: a call counts in full even if it runs only the blocks below the edit, or only those above it. A
    backward pass belongs to its forward pass.
    """
    work = Work()

    def count(module, args):
        work.passes += 1
        work.tokens += args[0].numel()

    with model.get_input_embeddings().register_forward_pre_hook(count):
        yield work


@contextmanager
def learning_at_once():
    """Take no extra steps, and accept the first round's answers. The self-check's passes still run."""
    leads = self_check._label_margins

    def sure(target, examples):
        return [[math.inf] for _ in leads(target, examples)]

    with (
        patch.object(self_check, "_label_margins", sure),
        patch.object(hyperparameters, "STANDARD", replace(hyperparameters.STANDARD, loss_goal=math.inf)),
    ):
        yield
