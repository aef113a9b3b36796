from dataclasses import astuple

import pytest
import torch

from editmark_hf.scheme.patterns import SealPattern
from editmark_hf.seal import correlation
from editmark_hf.seal.pattern_set import PatternSet
from editmark_hf.seal.sampling import WeightSample
from editmark_hf.seal.signs import sign_matrix


@pytest.mark.parametrize("count", [2, 12, 27])
def test_many_patterns_at_once_give_what_each_gives_alone(count):
    patterns = [SealPattern(bytes([seed]) * 32) for seed in range(count)]
    noise = torch.randn(4, 70, 300, generator=torch.Generator().manual_seed(0))
    origins = [0, 1, 5, 6]  # Three blocks of the last pattern's model were dropped.
    sealed = (
        one + 0.3 * sign_matrix(patterns[-1], at, 0, one.shape, one.device)
        for one, at in zip(noise, origins, strict=True)
    )
    samples = [WeightSample(block, 0, values.half(), 3 * block) for block, values in enumerate(sealed)]
    together = PatternSet(patterns)
    for _ in range(2):  # The second time, the signs were kept.
        found = [one.z for one in correlation.correlate_each(together, samples)]
        assert found == pytest.approx([correlation.correlate(one, samples).z for one in patterns], abs=1e-3)
        alone = [correlation.correlate(one, correlation.realign_blocks(one, samples)) for one in patterns]
        for moved, expected in zip(correlation.correlate_moved(together, samples), alone, strict=True):
            assert astuple(moved)[:4] == pytest.approx(astuple(expected)[:4], abs=1e-3)
    assert [one.block for one in correlation.realign_blocks(patterns[-1], samples)] == origins
