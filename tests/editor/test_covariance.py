from types import SimpleNamespace

import pytest
import torch

from editmark_hf.editor.covariance import Covariance
from editmark_hf.editor.linalg import add_gram, mirror_lower
from editmark_hf.editor.subspace import metric_factor


@pytest.mark.parametrize("width", [5, 384, 1000, 3100])
def test_half_the_products_give_the_whole_gram_matrix(width):
    rows, total = torch.randn(7, width, generator=torch.Generator().manual_seed(width)), torch.zeros(width, width)
    for some in rows.split(4):
        add_gram(total, some)
    torch.testing.assert_close(mirror_lower(total), rows.T @ rows)


@pytest.mark.parametrize(("count", "form"), [(30, "rows"), (90, "gram")])
def test_either_form_holds_the_same_sum(count, form):
    rows = torch.randn(count, 40, generator=torch.Generator().manual_seed(0)).bfloat16().float()
    covariance, total = Covariance(40), torch.zeros(40, 40)
    for some in rows.split(7):
        covariance.add(some)
    assert [*covariance.stored()] == [form]
    restored = Covariance.restored(covariance.stored())
    restored.add_to(total, 0.25)
    torch.testing.assert_close(mirror_lower(total), rows.T @ rows / 4)
    torch.testing.assert_close(restored.diagonal(), rows.square().sum(0))


def test_the_metric_is_factorised_in_its_own_place(monkeypatch):
    rows, places = torch.randn(20, 50, generator=torch.Generator().manual_seed(0)).bfloat16().float(), []
    covariance, cholesky = Covariance(50), torch.linalg.cholesky_ex
    covariance.add(rows)
    statistics = SimpleNamespace(inputs=covariance, tokens=4, typical_input=2.0, devices=[])
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda m, **rest: places.append(m.data_ptr()) or cholesky(m, **rest)
    )
    factor = metric_factor(statistics, [covariance], ridge=0.5, shrinkage=0.2)
    total = 1.25 * rows.T @ rows
    torch.testing.assert_close(factor @ factor.T, total + torch.diag(0.2 * total.diagonal() + 1), atol=1e-4, rtol=1e-4)
    assert places == [factor.data_ptr()]
