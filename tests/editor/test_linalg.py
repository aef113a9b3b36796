import pytest
import torch

from editmark_hf.editor.linalg import add_gram, mirrored


@pytest.mark.parametrize("width", [5, 384, 1000, 3100])
def test_half_the_products_give_the_whole_gram_matrix(width):
    rows, total = torch.randn(7, width, generator=torch.Generator().manual_seed(width)), torch.zeros(width, width)
    for some in rows.split(4):
        add_gram(total, some)
    torch.testing.assert_close(mirrored(total), rows.T @ rows)
