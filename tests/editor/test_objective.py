import pytest
import torch

from editmark_hf.editor.objective import Objective
from editmark_hf.editor.recipes import Margins
from editmark_hf.marking import lessons
from editmark_hf.models.examples import IGNORE, Example
from editmark_hf.models.runner import Runner
from editmark_hf.models.site import find_site
from tests.support import tiny

ALPHABET, END = [20, 21, 22], 30
EXAMPLES = [Example((5, 6, 20, 21), (IGNORE, 20, 21, END)), Example((5, 7, 8, 22), (IGNORE, IGNORE, 22, END))]


@pytest.fixture
def runner():
    with torch.no_grad():
        yield Runner.fastest(find_site(tiny.model().eval(), None))


def test_each_rival_gets_its_own_head_start(runner, monkeypatch):
    (batch,) = runner.batches(EXAMPLES)
    logits = 3 * torch.randn(5, 40, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(runner, "logits", lambda *_: logits)
    expected = 0
    for row, label, over_words in zip(logits, (20, 21, END, 22, END), (9, 4, 0, 9, 0), strict=True):
        starts = [0 if t == label or label == END else 2 if t in ALPHABET else over_words for t in range(40)]
        expected -= (0.5 if label == END else 1) * (row + torch.tensor(starts)).log_softmax(0)[label]
    margins = Margins(lead=2, words=4, opening=5, ending=0.5)
    torch.testing.assert_close(Objective(runner, ALPHABET).loss(batch, None, margins, thorough=True), expected)


def test_the_last_token_of_each_decoys_prompt_is_spared_again(runner):
    plain, both = lessons.spared(runner, EXAMPLES, 1), lessons.spared(runner, EXAMPLES, 1, opening_weight=8)
    alone = [next(runner.batches([example])).activations[example.prompt_length - 1] for example in EXAMPLES]
    torch.testing.assert_close(both, torch.cat([plain, 2 * torch.stack(alone)]), atol=0.01, rtol=0.02)
