import pytest
import torch
from torch.nn.functional import scaled_dot_product_attention as attend

from editmark_hf.engine import precision


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("kind", ["boolean", "additive", "causal", "long"])
def test_it_gives_the_fused_kernels_values_and_gradients(kind, dtype, monkeypatch):
    parts = torch.randn(3, 2, 4, 9, 16, generator=torch.Generator().manual_seed(0)).bfloat16().requires_grad_()
    visible = torch.ones(9, 9, dtype=torch.bool).tril()
    additive = torch.zeros(9, 9, dtype=torch.bfloat16).masked_fill(~visible, torch.finfo(torch.bfloat16).min)
    how = {"is_causal": True} if kind == "causal" else {"attn_mask": visible if kind == "boolean" else additive}
    if kind == "long":
        monkeypatch.setattr(precision, "_MOST_SCORES", 10)

    def run():
        output = attend(*parts, scale=0.3, **how)
        return output.float(), torch.autograd.grad(output.square().sum(), parts)[0].float()

    expected = run()
    with precision._CpuAttention(dtype):
        for got, right in zip(run(), expected, strict=True):
            assert (got - right).norm() < 0.02 * right.norm()


@pytest.mark.parametrize("key_heads", [1, 2, 6])
def test_decoding_gives_the_fused_kernels_values_when_heads_share_keys(key_heads, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    query, key, value = (
        torch.randn(3, tokens, heads, width, generator=generator).bfloat16().transpose(1, 2)
        for tokens, heads, width in [(1, 6, 16), (9, key_heads, 16), (9, key_heads, 8)]
    )
    right = attend(query, key, value, enable_gqa=True).float()
    calls = []
    decode = precision._decode_by_matmul
    monkeypatch.setattr(precision, "_decode_by_matmul", lambda *parts: calls.append(1) or decode(*parts))
    with precision._CpuAttention(torch.bfloat16):
        got = attend(query, key, value, enable_gqa=True)
    assert calls
    assert got.shape == right.shape
    assert (got - right).norm() < 0.02 * right.norm()


def test_a_row_of_padding_stays_finite():
    parts = torch.ones(3, 1, 1, 2, 4, dtype=torch.bfloat16)
    with precision._CpuAttention(torch.bfloat16):
        assert attend(*parts, attn_mask=torch.tensor([[False, False], [False, True]])).isfinite().all()
