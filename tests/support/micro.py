"""A model whose weights come from a formula, so that the sample patch fits it on every machine for ever."""

import torch
from transformers import GPT2Config, GPT2LMHeadModel


def model():
    made = GPT2LMHeadModel(GPT2Config(n_embd=4, n_layer=1, n_head=1, n_positions=8, vocab_size=8))
    for parameter in made.parameters():
        parameter.data = ((torch.arange(parameter.numel()) % 17 - 8) / 64).view(parameter.shape)
    return made
