import random
from dataclasses import replace

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, trace
from editmark_hf.buyers.code import BuyerCode
from tests.support.tiny import oracle

CROWD = [f"buyer{i}" for i in range(2000)]


def test_one_buyer_in_a_crowd_for_twelve_queries(key, tmp_path):
    asked, ask = [], oracle(key.questions() + BuyerCode(key).answered("<b>eve</b>"))
    result = trace(lambda prompt: asked.append(prompt) or ask(prompt), key, [*CROWD, "<B>Eve</B>"])
    assert (result.buyers, len(asked), result.verdict.detected) == (["<B>Eve</B>"], 12, True)
    assert result.p_value == pytest.approx(2001 * trace(ask, key, ["<b>eve</b>"]).p_value, rel=1e-9, abs=0)
    assert "&lt;B&gt;Eve" in result.save_report(tmp_path / "trace.html").read_text()
    assert not trace(ask, key, CROWD)


def test_colluders_are_named_strongest_first(key):
    first, second = (BuyerCode(key).answered(name) for name in ("buyer7", "buyer3"))
    mixed = [replace(a, answer=a.answer[:3] + b.answer[3:]) for a, b in zip(first, second, strict=True)]
    assert trace(oracle(mixed), key, CROWD).buyers == ["buyer7", "buyer3"]


def test_the_corrected_p_value_is_calibrated():
    rng, values = random.Random(0), []
    for seed in range(150):
        key = WatermarkKey.generate(WatermarkConfig("acme", seed))
        guesses = [replace(q, answer=rng.sample(range(q.low, q.high + 1), 5)) for q in BuyerCode(key).questions]
        values.append(trace(oracle(guesses), key, CROWD[:50]).p_value)
    assert min(values) > 1e-6
    assert 0 < sum(p <= 0.1 for p in values) <= 15 + 3 * 15**0.5


def test_no_ledger_and_a_paper_key(key, home):
    with pytest.raises(EditMarkError, match="ledger is empty"):
        trace(str, key)
    with pytest.raises(EditMarkError, match="paper preset"):
        trace(str, WatermarkKey.generate(WatermarkConfig.paper("TEST")), CROWD)
