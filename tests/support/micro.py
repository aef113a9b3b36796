"""A model whose weights come from a formula, so that the sample patch fits it on every machine for ever."""

import torch
from peft import LoraConfig, get_peft_model
from transformers import GPT2Config, GPT2LMHeadModel


def _by_formula(made):
    for parameter in made.parameters():
        parameter.data = ((torch.arange(parameter.numel()) % 17 - 8) / 64).view(parameter.shape)
    return made


def model(width=4):
    return _by_formula(GPT2LMHeadModel(GPT2Config(n_embd=width, n_layer=1, n_head=1, n_positions=8, vocab_size=8)))


def adapted():
    config = LoraConfig(r=2, lora_alpha=4, target_modules=["c_proj"], fan_in_fan_out=True)
    return _by_formula(get_peft_model(model(), config))
