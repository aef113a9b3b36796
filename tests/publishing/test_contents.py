import warnings

import pytest
from transformers import AutoModelForCausalLM, AutoModelForMultimodalLM, CLIPImageProcessorPil, LlavaProcessor

from editmark_hf import EditMarkWarning, WatermarkConfig, apply_editmark, push_to_hub
from tests.support import tiny, towers

CONFIG = WatermarkConfig("Zq7x", seed=1)


def warned(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    return " ".join(str(one.message) for one in caught if one.category is EditMarkWarning)


@pytest.mark.parametrize("from_repo", [False, True])
def test_a_push_from_memory_names_what_it_lacks(marked, hub, from_repo, tmp_path):
    files = dict.fromkeys(["LICENSE", "NOTICE", "README.md", "tokenizer.model", "vocab.json", "m.onnx"], b"x")
    state = marked.model.state_dict() | {"mtp.head.weight": marked.model.lm_head.weight.detach().clone()}
    source = towers.save(marked.model, tmp_path / "source", files=files, state_dict=state)
    hub.host("org/source", source)
    hub.create("org/m", {"NOTICE": b"x"})
    model = AutoModelForCausalLM.from_pretrained("org/source" if from_repo else source)
    text = warned(lambda: push_to_hub(model, marked.tokenizer, "org/m", marked.key))
    assert "has: the tensors mtp.head.weight, LICENSE, README.md, tokenizer.model. " in text


def test_a_whole_push_warns_of_nothing_and_an_unmarked_copy_in_the_repo_is_named(marked, hub):
    model = AutoModelForCausalLM.from_pretrained(marked.folder)
    assert not warned(lambda: push_to_hub(model, marked.tokenizer, "org/m", marked.key))
    hub.create("org/old", {"original/consolidated.00.pth": b"x"})
    assert "original/consolidated.00.pth" in warned(lambda: push_to_hub(model, marked.tokenizer, "org/old", marked.key))


@pytest.mark.slow
def test_a_processor_goes_up_with_its_model(hub, tmp_path):
    processor = LlavaProcessor(CLIPImageProcessorPil(), tiny.tokenizer())
    processor.save_pretrained(towers.save(towers.model("llava"), tmp_path / "source"))
    model = AutoModelForMultimodalLM.from_pretrained(tmp_path / "source")
    key = apply_editmark(model, processor, CONFIG).key
    assert "processor_config.json" in warned(lambda: push_to_hub(model, processor.tokenizer, "org/a", key))
    assert not warned(lambda: push_to_hub(model, processor.tokenizer, "org/b", key, processor=processor))
    assert not warned(lambda: push_to_hub(model, processor, "org/c", key))
    assert hub.repos["org/b"].files().keys() == hub.repos["org/c"].files().keys() >= {"processor_config.json"}
