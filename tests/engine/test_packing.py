import pytest
import torch

from editmark_hf.engine.packing import supports_packing
from editmark_hf.suspects.logprobs import continuation_logprobs
from tests.support import tiny


@pytest.mark.parametrize(("family", "packs"), [("llama", True), ("gpt2", True), ("bloom", False), ("lfm2", False)])
@torch.no_grad()
def test_a_tree_gives_what_plain_passes_do(family, packs):
    model = tiny.model(family, initializer_range=0.3)
    groups = [((5, 6, 7), [(8,), (9, 10), (9, 11, 12), (13, 10)]), ((5, 6, 7, 9, 10, 4), [(8,), (13, 10), (14, 15)])]

    def plain(text, tail):
        chances = model(torch.tensor([text + tail])).logits[0].log_softmax(-1)
        return float(sum(chances[len(text) - 1 + place, token] for place, token in enumerate(tail)))

    scores = [continuation_logprobs(model, group, lambda length: supports_packing(model)) for group in groups]
    for found, (text, tails) in zip(scores, groups, strict=True):
        assert found == pytest.approx([plain(text, tail) for tail in tails], abs=1e-3)
    assert supports_packing(model) == supports_packing(model, exactly=True) == packs
