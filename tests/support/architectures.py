"""A tiny random model of any causal architecture that transformers lists, made by shrinking its default config."""

import copy
import inspect
import re

import torch
from transformers import AutoModelForCausalLM, PreTrainedConfig
from transformers.models.auto.configuration_auto import CONFIG_MAPPING
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from tests.support import tiny

ARCHITECTURES = sorted(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES)
BLOCKS = 4
MOST_WEIGHTS = 100_000_000

# The first pattern that a setting's name matches gives its value.
_SIZES = {
    r"(\w+_)?vocab_size(_per_layer_input)?": tiny.VOCABULARY,
    r"(num_(hidden_|decoder_|encoder_)?|n_|decoder_|encoder_)layers?|num_blocks|depth": BLOCKS,
    r"moe_intermediate_size|expert_ffn_hidden_size|expert_intermediate_size": 32,
    r"\w*(intermediate_size\w*|ffn_dim|ffn_hidden_size|n_inner|d_inner|d_ff|dff|dim_ff|feed_forward_size)": 256,
    r"hidden_size_per_layer_input": 16,
    r"\w*hidden_size|d_model|n_embd|emb_dim|embed_dim|embedding_(dim|size)|word_embed_proj_dim|lru_width": 128,
    r"mamba_(n|num)_heads|n_mamba_heads": 16,
    r"mamba_(d_head|head_dim|headdim)": 16,
    r"\w*(num_(attention_|key_value_|kv_|key_|value_)?heads|attention_heads|n_heads?)": 4,
    r"\w*qk_(rope|nope)_head_dim|rotary_dim": 16,
    r"\w*head_dim|kv_channels|d_head": 32,
    r"\w*lora_rank": 32,
    r"num_experts_per_tok\w*|moe_top_?k|moe_k|top_k_experts|top_k": 2,
    r"(moe_)?num_(local_)?experts|n_routed_experts|zero_expert_num|index_n_heads": 4,
    r"n_groups?|topk_group|mamba_n_groups|first_k_dense_replace|num_dense_layers": 1,
    r"num_kv_shared_layers|num_nextn_predict_layers": 0,
    r"(mamba_)?d_state|(ssm_)?state_size": 8,
    r"(mamba_)?chunk_size": 16,
    r"sliding_window|attention_chunk_size": 24,
    r"max_position_embeddings|n_positions|max_seq_len": 1024,
}
_TOKENS = {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 2}

# What the patterns can't tell.
_EXPERTS = {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2}
_ROPE = {"rope_type": "default", "rope_theta": 1e4}
_INDEXER = {"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 32, "indexer_budget": 16}
_QWEN4 = _INDEXER | {"indexer_compress_ratio": 4, "hc_lowrank": 16}
_GLOBAL = {"hidden_size_global": 128}
_OWN = {
    **{name: {"head_dim": 32} for name in ("hunyuan_v1_dense", "hunyuan_v1_moe", "ministral")},
    "bamba": {"attn_layer_indices": [1, 3]},
    "granitemoehybrid": {"layer_types": ["linear_attention", "full_attention"] * 2},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "blt": {"encoder_hash_byte_group_vocab": 100, "encoder_config": _GLOBAL, "decoder_config": _GLOBAL},
    "cohere_compass_text": {"rope_parameters": {"full_attention": _ROPE | {"mrope_section": [6, 6, 4]}}},
    "dbrx": {"attn_config": {"rope_theta": 1e4, "clip_qkv": 8.0, "kv_n_heads": 4}},
    "deepseek_v2": _EXPERTS,
    "dots1": _EXPERTS,
    "sarvam_mla": {"initializer_range": 0.02},  # At its own 0.006, so narrow a model has hardly any logits.
    # Its own grow as the model narrows. These are about what they are at its real width.
    "youtu": {"initializer_range": 0.02, "embedding_initializer_range": 0.04},
    "dots3_note": {
        "vision_config": {"adapter_in_dim": 128, "adapter_out_dim": 128},
        "audio_config": {"adapter_input_size": 128, "adapter_out_dim": 128},
    },
    "falcon_h1": {"mamba_d_ssm": 256, "mamba_d_head": 16},
    "gpt_neo": {"attention_types": [[["global", "local"], 2]], "window_size": 24},
    "kolibri1_1": {"index_layers": [1, 3], "kv_source_layers": [0, 1, 2, 3], "index_num_heads": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "longcat_flash": {"head_dim": 16, "num_layers": 2},
    "mamba2": {"num_heads": 8},
    "mimo_v2_flash": {"num_key_value_heads": 2},
    "qwen4_exp": {"text_config": _QWEN4},
    "qwen4_exp_text": _QWEN4,
    "reformer": {"axial_pos_embds": False, "attn_layers": ["local"] * BLOCKS},
    "xmod": {"default_language": "en_XX"},
    "zamba": {"attention_hidden_size": 256, "attention_head_dim": 64},
    "zaya": {"num_experts_per_tok": 1},
}
# These can't be made from a config and run on text alone.
LEFT_OUT = {
    "gemma3n": "its tower needs timm; gemma3n_text is its language model",
    "gemma4_assistant": "a draft head, which reads another model's states",
    "gemma4_unified_assistant": "a draft head, which reads another model's states",
    "musicgen": "it writes audio codes",
    "musicgen_melody": "it writes audio codes",
}


def _fewer_blocks(values):
    """Each kind of block that there was, in turn."""
    kinds = list({repr(value): value for value in values}.values())
    return [kinds[index % len(kinds)] for index in range(BLOCKS)]


def _shrunk(config):
    settings = {}
    blocks = getattr(config, "num_hidden_layers", None)
    for name, parameter in inspect.signature(type(config)).parameters.items():
        value = vars(config).get(name)
        size = next((size for pattern, size in _SIZES.items() if re.fullmatch(pattern, name)), None)
        if isinstance(value, PreTrainedConfig):
            kind = {"model_type": value.model_type} if value.model_type else {}
            settings[name] = kind | _shrunk(value)
        elif name in _TOKENS:
            settings[name] = _TOKENS[name]
        elif name == "is_decoder":
            settings[name] = True
        elif size is not None and (type(value) is int or (value is None and name == "num_key_value_heads")):
            settings[name] = size
        elif isinstance(value, (list, tuple)) and len(value) == blocks and parameter.name != "architectures":
            settings[name] = _fewer_blocks(value) if size is None else [size] * BLOCKS
    return settings


def config(architecture):
    kind = CONFIG_MAPPING[architecture]
    settings = _shrunk(kind())
    for name, value in copy.deepcopy(_OWN.get(architecture, {})).items():
        settings[name] = settings[name] | value if name.endswith("_config") else value
    return kind(**settings)


def model(architecture):
    with torch.device("meta"):
        size = AutoModelForCausalLM.from_config(config(architecture)).num_parameters()
    assert size <= MOST_WEIGHTS, f"{size:,} weights"
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return AutoModelForCausalLM.from_config(config(architecture), dtype=torch.float32).eval()
