import copy

import pytest
import torch
from torch import distributed
from transformers import CLIPImageProcessorPil, LlavaProcessor

from editmark_hf import WatermarkConfig, apply_editmark, push_to_hub, run_audit, verify_model
from editmark_hf.modeling import preparation
from tests.support import tiny, towers

CONFIG = WatermarkConfig("acme", seed=1)


def never_compiled(graph, inputs):
    pytest.fail("compiled code ignores the editor's hooks")


def whole(model):
    return torch.compile(model, backend=never_compiled)


def in_place(model):
    model.compile(backend=never_compiled)
    return model


def block_by_block(model):
    for index, block in enumerate(model.model.layers):
        model.model.layers[index] = whole(block)
    return model


@pytest.fixture
def group(tmp_path):
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    yield
    distributed.destroy_process_group()


@pytest.mark.parametrize(
    "wrap", [whole, *(pytest.param(one, marks=pytest.mark.slow) for one in (in_place, block_by_block))]
)
def test_a_compiled_model_gets_the_same_mark(wrap, marked):
    held = wrap(copy.deepcopy(marked.base))
    assert apply_editmark(held, marked.tokenizer, key=marked.key).layer == marked.result.layer
    assert all(map(torch.equal, held.parameters(), marked.model.parameters()))
    assert verify_model(held, marked.tokenizer, marked.key).esr == 1


def test_ddp_is_marked_audited_and_published_and_still_trains(group, hub):
    held, tokenizer = torch.nn.parallel.DistributedDataParallel(tiny.model()), tiny.tokenizer()
    key = apply_editmark(whole(held), tokenizer, CONFIG).key
    assert run_audit(held, tokenizer, key, attacks={"quantise": [8]}).rows[0].detected
    assert push_to_hub(whole(held), tokenizer, "org/m", key).commit
    for _ in range(2):  # The second fails if DDP missed a gradient in the first.
        held(input_ids=torch.tensor([[5, 6]])).logits.sum().backward()
    assert all(parameter.grad is not None for parameter in held.parameters())


@pytest.mark.parametrize("family", ["gpt2", pytest.param("mixtral", marks=pytest.mark.slow)])
def test_tensors_made_in_inference_mode(family):
    with torch.inference_mode():
        model, tokenizer = tiny.model(family), tiny.tokenizer()
    weights, before = tiny.snapshot(model), tiny.state(model, tokenizer)
    result = apply_editmark(model, tokenizer, CONFIG)
    assert tiny.changed(model, weights) == [f"{result.layer}.weight"]
    assert tiny.state(model, tokenizer) == before
    assert verify_model(model, tokenizer, result.key).esr == 1


def test_a_processor_stands_for_its_tokenizer_and_brings_its_template():
    processor = LlavaProcessor(CLIPImageProcessorPil(), tiny.tokenizer(), chat_template=towers.PARTS_TEMPLATE)
    tokenizer = preparation.text_tokenizer(towers.model("llava"), processor)
    assert (tokenizer.chat_template, processor.tokenizer.chat_template) == (towers.PARTS_TEMPLATE, None)
    assert tokenizer("a").input_ids == processor.tokenizer("a").input_ids
