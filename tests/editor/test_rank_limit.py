import pytest
import torch

from editmark_hf.editor.covariance import Covariance
from editmark_hf.editor.rank_limit import RankLimiter
from editmark_hf.editor.statistics import Statistics
from editmark_hf.editor.subspace import Update, strongest_part


def test_the_rank_falls_to_the_limit_and_the_strongest_directions_stay():
    torch.manual_seed(0)
    left, right = (torch.linalg.qr(torch.randn(size, 40))[0] for size in (100, 60))
    values = 0.8 ** torch.arange(40.0)
    matrix, limiter, ranks = left * values @ right.T, RankLimiter(5), []
    for step in [*range(1, 13), 1]:  # Then a second round starts.
        limiter.apply(matrix, step / 12)
        ranks.append(int(torch.linalg.matrix_rank(matrix, rtol=1e-5)))
    assert (ranks[0], ranks[-6:], ranks == sorted(ranks, reverse=True)) == (40, [5] * 6, True)
    torch.testing.assert_close(torch.linalg.svdvals(matrix)[:5], values[:5], atol=1e-3, rtol=0)


@pytest.mark.parametrize("tokens", [20, 200])
def test_what_is_kept_of_a_lora_is_what_text_and_predictions_use(tokens):
    """Of three equal directions, text never meets one, and no prediction depends on another."""
    torch.manual_seed(0)
    inputs = Covariance(32)
    inputs.add(torch.randn(tokens, 32) * (torch.arange(32) != 0))
    costs = (torch.arange(8) != 1).float()
    statistics = Statistics("", [], inputs, tokens, costs, torch.eye(8), torch.empty(0), torch.empty(0))
    kept = strongest_part(Update(torch.eye(32)[:, :3], torch.eye(8)[:3]), 1, statistics, None).dense()
    assert (float(kept[2, 2]), float(kept[0, 0]), float(kept[1, 1])) == pytest.approx((1, 0, 0), abs=1e-3)
