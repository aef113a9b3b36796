"""Adapters on tiny models, with random values in the place of training."""

import torch
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModelForCausalLM

from tests.support import tiny, towers


def save_base(folder, tokenizer=None, **settings):
    return towers.save(tiny.model(**{"hidden_size": 128, "intermediate_size": 384} | settings), folder, tokenizer)


def tuned(base, config=None, name="default", **settings):
    """`base` is a model, or its folder. By default the adapter is a rank-8 LoRA on every linear module."""
    model = base if isinstance(base, torch.nn.Module) else AutoModelForCausalLM.from_pretrained(base)
    settings = {"r": 8, "lora_alpha": 16, "target_modules": "all-linear", "task_type": "CAUSAL_LM"} | settings
    with torch.random.fork_rng():
        torch.manual_seed(0)
        made = get_peft_model(model, config or LoraConfig(**settings), name)
        for parameter in made.parameters():
            if parameter.requires_grad:
                parameter.data += 0.003 * torch.randn_like(parameter)
    return made.eval()


def reload(base, folder):
    """With PEFT alone."""
    return PeftModel.from_pretrained(AutoModelForCausalLM.from_pretrained(base), folder)


def base_weights(model):
    own = ((name, value) for name, value in model.state_dict().items() if "lora_" not in name)
    return {name.replace(".base_layer", ""): value.clone() for name, value in own}


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


@torch.no_grad()
def logits(model):
    return model(input_ids=torch.arange(3, 23)[None]).logits
