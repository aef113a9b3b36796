import pytest
import torch

from editmark_hf.checkpoints.copying import to_stored_dtype


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_dropped_bits_return_and_round_to_the_edit(dtype):
    stored, change = torch.randn(2, 300, 300, generator=torch.Generator().manual_seed(0)) * 0.02
    stored[0], change[1] = 0, 0
    edited = (stored.to(dtype) + change).to(dtype)
    values = to_stored_dtype(stored, edited)
    assert values.to(dtype).equal(edited)
    assert values[1].equal(stored[1])
    assert (values[2:] == edited[2:]).float().mean() < 0.01
