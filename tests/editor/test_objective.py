import torch

from editmark_hf.editor.hyperparameters import Margins
from editmark_hf.editor.objective import Objective
from editmark_hf.engine.batches import IGNORE, Example

ALPHABET, END = [20, 21, 22], 30
EXAMPLES = [Example((5, 6, 20, 21), (IGNORE, 20, 21, END)), Example((5, 7, 8, 22), (IGNORE, IGNORE, 22, END))]


def test_each_rival_gets_its_own_head_start(runner, monkeypatch):
    (batch,) = runner.batches(EXAMPLES)
    logits = 3 * torch.randn(5, 40, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(runner, "logits", lambda *_: logits)
    expected = 0
    for row, label, over_words in zip(logits, (20, 21, END, 22, END), (9, 4, 0, 9, 0), strict=True):
        starts = [0 if t == label or label == END else 2 if t in ALPHABET else over_words for t in range(40)]
        expected -= (0.5 if label == END else 1) * (row + torch.tensor(starts)).log_softmax(0)[label]
    margins = Margins(over_numbers=2, over_words=4, first_token=5, ending=0.5)
    torch.testing.assert_close(Objective(runner, ALPHABET).loss(batch, None, margins, full_vocabulary=True), expected)
