import torch

from editmark_hf.audit.attacks import compression


def test_rounding_uses_the_levels_that_it_claims():
    assert len(compression._round_to_nearest(torch.linspace(-1, 1, 999), 4).unique()) == 15
