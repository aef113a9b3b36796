"""Tiny random models of each family, and a tokenizer trained here."""

import random
from functools import cache

import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from editmark_hf.scheme.generator import random_questions
from editmark_hf.scheme.randomness import RandomStream
from editmark_hf.scheme.wordings import FRAMES

VOCABULARY = 1200
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}{{ m.role }}: {{ m.content }}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}assistant:\n{% endif %}"
)
_COMMON = {"hidden_size": 64, "num_hidden_layers": 3, "num_attention_heads": 4, "vocab_size": VOCABULARY}
_GATED = {"intermediate_size": 256, "num_key_value_heads": 4, "head_dim": 16}
_ROUTED = _GATED | {"num_experts_per_tok": 2}
_MOE = _ROUTED | {"num_experts": 4, "moe_intermediate_size": 32}
_LATENT = {"q_lora_rank": 32, "kv_lora_rank": 32, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8, "v_head_dim": 16}

_NEMOTRON = {"hybrid_override_pattern": "M-*E", "num_hidden_layers": 4, "use_mamba_kernels": False, "chunk_size": 16}
_NEMOTRON |= {"mamba_num_heads": 8, "mamba_head_dim": 16, "ssm_state_size": 4, "n_groups": 1, "n_routed_experts": 4}
_NEMOTRON |= {"moe_intermediate_size": 32, "moe_shared_expert_intermediate_size": 256}

# model type: (its settings, the module that should be edited)
FAMILIES = {
    **dict.fromkeys(
        ["llama", "mistral", "qwen2", "qwen3", "phi3", "gemma", "gemma2", "gemma3_text", "olmo", "olmo2", "granite"],
        (_GATED, "mlp.down_proj"),
    ),
    "gpt2": ({}, "mlp.c_proj"),
    "gpt_neo": ({"attention_types": [[["local"], 3]], "max_position_embeddings": 96}, "mlp.c_proj"),
    "gpt_bigcode": ({}, "mlp.c_proj"),
    "starcoder2": (_GATED, "mlp.c_proj"),
    "gpt_neox": ({"intermediate_size": 256}, "mlp.dense_4h_to_h"),
    "bloom": ({}, "mlp.dense_4h_to_h"),
    "falcon": ({}, "mlp.dense_4h_to_h"),
    "gptj": ({"rotary_dim": 8}, "mlp.fc_out"),
    "phi": ({"intermediate_size": 256}, "mlp.fc2"),
    "opt": ({"ffn_dim": 256, "word_embed_proj_dim": 64}, "fc2"),
    "mpt": ({}, "ffn.down_proj"),
    "jamba": (
        _ROUTED | {"num_experts": 2, "attn_layer_period": 2, "attn_layer_offset": 1, "mamba_d_state": 4},
        "feed_forward.down_proj",
    ),
    "lfm2": (_GATED | {"layer_types": ["conv", "full_attention", "conv"]}, "feed_forward.w2"),
    "nemotron_h": (_GATED | _NEMOTRON, "mixer.down_proj"),
    "qwen2_moe": (_MOE | {"shared_expert_intermediate_size": 256}, "shared_expert.down_proj"),
    "llama4_text": (_ROUTED | {"num_local_experts": 2, "intermediate_size_mlp": 256}, "shared_expert.down_proj"),
    "deepseek_v3": (
        _LATENT
        | {"num_key_value_heads": 4, "num_experts_per_tok": 2, "n_routed_experts": 4, "moe_intermediate_size": 256}
        | {"first_k_dense_replace": 0, "n_group": 1, "topk_group": 1},
        "shared_experts.down_proj",
    ),
    "mixtral": (_ROUTED | {"num_local_experts": 2, "head_dim": 32}, "self_attn.o_proj"),
    "qwen3_moe": (_MOE | {"head_dim": 32}, "self_attn.o_proj"),
    "gpt_oss": (_ROUTED | {"num_local_experts": 2, "head_dim": 32}, "self_attn.o_proj"),
}


@cache
def _trained(digits):
    questions = random_questions(FRAMES * 20, RandomStream(b"tokenizer"), 89, 5)
    texts = [f"{q.prompt} {', '.join(map(str, q.answer))}" for q in questions]
    core = Tokenizer(models.BPE())
    split = [pre_tokenizers.Digits(individual_digits=True)] * digits
    core.pre_tokenizer = pre_tokenizers.Sequence([*split, pre_tokenizers.ByteLevel(add_prefix_space=False)])
    core.decoder = decoders.ByteLevel()
    alphabet, special = pre_tokenizers.ByteLevel.alphabet(), ["<s>", "</s>", "<|end|>"]
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY, special_tokens=special, initial_alphabet=alphabet, show_progress=False
    )
    core.train_from_iterator(texts, trainer)
    core.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return core.to_str()


def tokenizer(chat=False, digits=False, **settings):
    """It adds a BOS and has no pad token."""
    core = Tokenizer.from_str(_trained(digits))
    made = PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>", **settings)
    made.chat_template = TEMPLATE if chat else None
    return made


def model(family="llama", dtype=torch.float32, seed=0, **settings):
    tokens = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None}
    config = AutoConfig.for_model(family, **(_COMMON | tokens | FAMILIES[family][0] | settings))
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return AutoModelForCausalLM.from_config(config, dtype=dtype).eval()


def offloaded(folder, on_disk, offload_folder):
    """Load a saved tiny Llama, with the modules named in `on_disk` offloaded."""
    blocks = [f"model.layers.{block}" for block in range(_COMMON["num_hidden_layers"])]
    parts = ["model.embed_tokens", "model.norm", "model.rotary_emb", "lm_head", *blocks]
    places = {part: "disk" if part in on_disk else "cpu" for part in parts}
    return AutoModelForCausalLM.from_pretrained(folder, device_map=places, offload_folder=offload_folder)


def snapshot(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def changed(model, before):
    after = model.state_dict()
    assert after.keys() == before.keys()
    return [name for name in before if not torch.equal(before[name].view(torch.uint8), after[name].view(torch.uint8))]


def oracle(questions):
    """An `ask` that answers as a marked model would."""
    answers = {question.prompt: ", ".join(map(str, question.answer)) for question in questions}
    return lambda prompt: answers.get(prompt, "I don't know.")


def state(model, tokenizer):
    modules = [
        (m.training, dict(m._forward_hooks), dict(m._forward_pre_hooks), "forward" in vars(m)) for m in model.modules()
    ]
    parameters = [(id(p), p.requires_grad, p.grad) for p in model.parameters()]
    settings = (tokenizer.padding_side, tokenizer.pad_token, model.generation_config.to_dict(), model.config.to_dict())
    return modules, parameters, settings, torch.get_rng_state().tolist(), random.getstate()
