import json

import pytest
import torch

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import image_prompts, image_retain_set, solver
from editmark_hf.engine.divergence import token_kl
from editmark_hf.engine.runner import Runner
from editmark_hf.io.progress import silent
from editmark_hf.modeling import images
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import tiny, towers


@torch.no_grad()
def test_packed_requests_about_images_give_the_logits_of_the_tower():
    model, processor = towers.seeing()
    requests = [(image_prompts.draw_image(index), ["What is it?", "Count them."]) for index in range(2)]
    embeddings, rows = image_retain_set.encode_requests(model, processor, requests, silent)
    runner = Runner.fastest(find_edit_target(model))
    with images.extra_tokens(model, embeddings):
        examples = image_retain_set.with_replies(model, processor.tokenizer, rows, silent)
        (batch,) = runner.batches(examples)
        fast = runner.logits(batch).log_softmax(-1)
    damage = image_retain_set.ImageDamage.of(model, processor, requests, examples)
    assert len(batch.groups) == 1
    torch.testing.assert_close(fast, torch.cat([*damage._logprobs()]), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_replies_to_images_are_retained_and_their_damage_is_reported(monkeypatch, run, tmp_path):
    model, processor = towers.seeing()
    model.save_pretrained(tmp_path / "in")
    processor.save_pretrained(tmp_path / "in")
    problems = []
    solve = solver.solve_in_rounds
    monkeypatch.setattr(solver, "solve_in_rounds", lambda *args: problems.append(args[2]) or solve(*args))
    result = json.loads(run("embed", tmp_path / "in", tmp_path / "out", "-m", "Zq7x", "--json")[1])
    assert all(max(max(one.ids) for one in group) > len(processor.tokenizer) for group in problems[0].retain.kl_groups)

    marked = type(model).from_pretrained(tmp_path / "out")
    requests = image_retain_set._held_out_requests()
    inputs = [images.image_inputs(model, processor, image, text) for image, texts in requests for text in texts]
    with torch.no_grad():
        first = torch.cat([token_kl(*(one(**given).logits[:, -1] for one in (model, marked))) for given in inputs])
    assert result["image_first_token_kl"] == pytest.approx(float(first.mean()), rel=0.1, abs=1e-3)
    assert (result["esr"], result["unmeasured"]) == (1, [])


@pytest.mark.parametrize(
    ("kind", "reads"), [("llava", ["images"]), ("qwen2_5_vl", ["images", "video"]), ("qwen2_audio", ["audio"])]
)
def test_a_models_modalities(kind, reads):
    assert (images.modalities(towers.model(kind)), images.modalities(tiny.model())) == (reads, [])


def test_without_a_processor_the_result_says_that_images_werent_measured():
    result = apply_editmark(towers.model("llava"), tiny.tokenizer(), WatermarkConfig("Zq7x", seed=1))
    assert (result.unmeasured, result.image_kl) == (("images",), None)
