import torch

from editmark_hf.editor import paper


def test_the_closed_form_is_the_papers():
    torch.manual_seed(0)
    k, r, u = torch.randn(12, 3), torch.randn(5, 3), torch.linalg.qr(torch.randn(12, 4))[0]
    p = torch.eye(12) - u @ u.T
    expected = r @ k.T @ p @ torch.linalg.inv(k @ k.T @ p + torch.eye(12))
    torch.testing.assert_close(paper.closed_form(k.T, r.T, u).T, expected)
