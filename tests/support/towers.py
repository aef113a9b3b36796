"""Tiny random models that also take images or audio, and the files that come with a released one."""

import json

import torch
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForMultimodalLM, CLIPImageProcessorPil, LlavaProcessor

from tests.support import tiny

# It reads only lists of parts, and renders nothing of a plain text.
PARTS_TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}{{ m.role }}: {% for part in m.content %}"
    "{% if part.type == 'text' %}{{ part.text }}{% endif %}{% endfor %}<|end|>\n{% endfor %}"
    "{% if add_generation_prompt %}assistant:\n{% endif %}"
)
_TEXT = {"hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 3, "vocab_size": tiny.VOCABULARY}
_TEXT |= {"num_attention_heads": 4, "num_key_value_heads": 4, "head_dim": 16}
_TEXT |= {"bos_token_id": 0, "eos_token_id": 1, "pad_token_id": None}
# Deeper than the language model, and with matrices of the same shape.
_EYE = {"hidden_size": 64, "intermediate_size": 256, "num_hidden_layers": 6, "num_attention_heads": 4}
_EYE |= {"image_size": 28, "patch_size": 14}
_QWEN_EYE = {"hidden_size": 64, "intermediate_size": 256, "depth": 2, "num_heads": 4, "out_hidden_size": 64}
_EAR = {"d_model": 64, "encoder_layers": 6, "encoder_attention_heads": 4, "encoder_ffn_dim": 256}
_LINEAR = {f"linear_{name}": 4 for name in ("key_head_dim", "value_head_dim", "num_key_heads", "num_value_heads")}


def _rope(sections):
    return {"rope_parameters": {"rope_type": "default", "rope_theta": 1e4, "mrope_section": sections}}


KINDS = {
    "llava": ({"model_type": "llama"}, {"vision_config": _EYE}),
    "mistral3": ({"model_type": "mistral"}, {"vision_config": _EYE}),
    "gemma3": ({}, {"vision_config": _EYE, "mm_tokens_per_image": 4}),
    "qwen2_5_vl": (_rope([2, 3, 3]), {"vision_config": _QWEN_EYE}),
    "qwen3_5": (
        _rope([1, 1, 0]) | _LINEAR | {"layer_types": ["full_attention", "linear_attention", "full_attention"]},
        {"vision_config": _QWEN_EYE},
    ),
    "qwen2_audio": ({"model_type": "qwen2"}, {"audio_config": _EAR}),
}


def model(kind, **text):
    own, towers = json.loads(json.dumps(KINDS[kind]))  # Configs change what they are given.
    with torch.random.fork_rng():
        torch.manual_seed(0)
        config = AutoConfig.for_model(kind, text_config=_TEXT | own | text, **towers)
        return AutoModelForMultimodalLM.from_config(config).eval()


def seeing():
    """A LLaVA, and a real processor for it."""
    tokenizer = tiny.tokenizer(extra_special_tokens={"image_token": "<image>"})
    text = "{% if part.type == 'text' %}{{ part.text }}"
    template = PARTS_TEMPLATE.replace(text, text + "{% else %}<image>")
    pictures = CLIPImageProcessorPil(size={"shortest_edge": 28}, crop_size=28)
    processor = LlavaProcessor(pictures, tokenizer, 14, "default", template, num_additional_image_tokens=1)
    made = model("llava", hidden_size=128, vocab_size=len(tokenizer))
    made.config.image_token_id = tokenizer.image_token_id
    return made, processor


def save(model, folder, tokenizer=None, files=None, **options):
    model.save_pretrained(folder, **options)
    (tokenizer or tiny.tokenizer()).save_pretrained(folder)
    for name, data in (files or {}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stored(folder):
    return {key: value for path in folder.glob("model*.safetensors") for key, value in load_file(path).items()}


def differences(source, out):
    """The tensors whose values differ. Their names, shapes and dtypes must not."""
    before, after = stored(source), stored(out)
    assert {key: (t.shape, t.dtype) for key, t in before.items()} == {
        key: (t.shape, t.dtype) for key, t in after.items()
    }
    return [key for key in before if not torch.equal(before[key], after[key])]
