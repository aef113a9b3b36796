import copy

import pytest
import torch

from editmark_hf.io.progress import silent
from editmark_hf.modeling.projections import find_block_matrices
from editmark_hf.seal import text_gradient
from editmark_hf.seal.text_rows import TextRow
from tests.support import tiny

TOKENS = torch.randint(tiny.VOCABULARY, (3, 20), generator=torch.Generator().manual_seed(0)).tolist()
ROWS = [
    TextRow(tokens[:length], [place > 2 for place in range(length)])
    for tokens, length in zip(TOKENS, (20, 9, 14), strict=True)
]


def by_autograd(model):
    model = copy.deepcopy(model)
    for row in ROWS:
        scores = model(torch.tensor([row.tokens])).logits[0, :-1].log_softmax(-1)
        scores[range(len(scores)), row.tokens[1:]][row.scored[1:]].sum().backward()
    return {
        one: one.matrices(model.get_parameter(one.parameter).grad.contiguous()) for one in find_block_matrices(model)
    }


@pytest.mark.parametrize("family", ["llama", "gpt2", "opt", "qwen2_moe", "gpt_oss", "llama4_text"])
@pytest.mark.parametrize("held", [text_gradient.GROUP_WEIGHTS, 40_000])
def test_the_sums_are_the_gradient_however_they_are_grouped(family, held, monkeypatch):
    monkeypatch.setattr(text_gradient, "GROUP_WEIGHTS", held)
    monkeypatch.setattr(text_gradient, "_TEMPERATURES", (1.0,))
    model, tokenizer = tiny.model(family), tiny.tokenizer()
    expected, before, count = by_autograd(model), tiny.state(model, tokenizer), 0
    for parts in text_gradient.matrix_groups(model):
        sums = text_gradient.TextGradient(model, parts)
        sums.catch_up(ROWS[:1], silent)
        sums.catch_up(ROWS, silent)
        assert sum(total.numel() for total in sums._sums) <= held
        for part, total in zip(parts, sums._sums, strict=True):
            wanted = expected[part.projection][part.first :][: len(total)]
            assert (total - wanted).norm() <= 0.06 * wanted.norm()  # A processor may multiply in bfloat16.
        count += sum(bool(sample.values.isfinite().all()) for sample in sums.samples(10**6))
    assert count == sum(len(one.pieces) * bool(matrix.any()) for one, stack in expected.items() for matrix in stack)
    assert tiny.state(model, tokenizer) == before


def test_flattening_caps_only_the_strongest_quarter():
    values = torch.randn(40, 100, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, 1, 40)[:, None]
    before = torch.linalg.svdvals(values)
    for matrix in (values, values.T):
        assert torch.allclose(
            torch.linalg.svdvals(text_gradient.cap_singular_values(matrix)), before.clamp(max=before[10]), rtol=1e-3
        )
    assert not text_gradient.cap_singular_values(torch.zeros(4, 8)).any()
