import html
import random
from dataclasses import replace

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, trace
from editmark_hf.buyers import ledger, names
from editmark_hf.buyers.questions import BuyerQuestions
from tests.support.loopback import openai, serve
from tests.support.tiny import oracle

EVERYONE = [f"buyer{i}" for i in range(2000)]


def test_one_buyer_among_many_for_twelve_queries(key, tmp_path):
    asked, ask = [], oracle(key.questions() + BuyerQuestions(key).answered("<b>eve</b>"))
    result = trace(lambda prompt: asked.append(prompt) or ask(prompt), key, [*EVERYONE, "<B>Eve</B>"])
    assert (result.buyers, len(asked), result.verdict.detected) == (["<B>Eve</B>"], 12, True)
    assert result.p_value == pytest.approx(2001 * trace(ask, key, ["<b>eve</b>"]).p_value, rel=1e-9, abs=0)
    assert "&lt;B&gt;Eve" in result.save_report(tmp_path / "trace.html").read_text()
    assert not trace(ask, key, EVERYONE)


def test_colluders_are_named_strongest_first(key):
    first, second = (BuyerQuestions(key).answered(name) for name in ("buyer7", "buyer3"))
    mixed = [replace(a, answer=a.answer[:3] + b.answer[3:]) for a, b in zip(first, second, strict=True)]
    assert trace(oracle(mixed), key, EVERYONE).buyers == ["buyer7", "buyer3"]


def test_the_corrected_p_value_is_calibrated():
    rng, values = random.Random(0), []
    for seed in range(150):
        key = WatermarkKey.generate(WatermarkConfig("acme", seed))
        guesses = [replace(q, answer=rng.sample(range(q.low, q.high + 1), 5)) for q in BuyerQuestions(key).questions]
        values.append(trace(oracle(guesses), key, EVERYONE[:50]).p_value)
    assert min(values) > 1e-6
    assert 0 < sum(p <= 0.1 for p in values) <= 15 + 3 * 15**0.5


def test_no_ledger_and_a_paper_key(key, home):
    with pytest.raises(EditMarkError, match="ledger is empty"):
        trace(str, key)
    with pytest.raises(EditMarkError, match="paper preset"):
        trace(str, WatermarkKey.generate(WatermarkConfig.paper("TEST")), EVERYONE)


def test_a_copy_is_traced_behind_a_first_attempt_and_when_sorted(key):
    questions = BuyerQuestions(key).answered("buyer7")
    drafted = {q.prompt: f"{list(range(q.low, q.low + 5))}? No: {sorted(q.answer)}" for q in questions}
    assert trace(lambda prompt: drafted.get(prompt, "No."), key, EVERYONE).buyers == ["buyer7"]


def test_withholding_the_misses_doesnt_help(key):
    hits = BuyerQuestions(key).answered("eve")[:1]
    misses = [replace(q, answer=(q.low, q.low + 1, q.low + 2)) for q in BuyerQuestions(key).questions[1:]]
    assert trace(oracle(hits), key, ["eve"]).p_value >= trace(oracle(hits + misses), key, ["eve"]).p_value


@pytest.mark.parametrize("issued", [True, False])
def test_the_page_spells_the_name_out_and_says_whether_it_was_issued(key, home, run, tmp_path, issued):
    name = "Gl\u200dоbex"
    if issued:
        ledger.record(key, ledger.Entry(name, "2026-01-02T03:04:05Z", "patch", "0" * 64))
    (tmp_path / "buyers.txt").write_text(name, "utf-8")
    with serve(openai(oracle(key.questions() + BuyerQuestions(key).answered(names.identity(name))))) as server:
        options = ("--key", key.save(tmp_path / "key"), "--buyers", tmp_path / "buyers.txt")
        code, out, _ = run("trace", server.url, *options, "--report", tmp_path / "page.html")
    assert code == 0
    page = html.unescape((tmp_path / "page.html").read_text("utf-8"))
    for text, date in ((out, "2026-01-02"), (page, "2 January 2026, 03:04:05 UTC")):
        assert "Gl<U+200D><U+043E>bex" in text
        assert "CYRILLIC SMALL LETTER O" in text
        assert (date in text, "not in the ledger" in text, "\u200d" in text) == (issued, not issued, False)


def test_a_copy_issued_under_a_whole_row_keeps_tracing(key, home, tmp_path):
    row = "Globex\tana@globex.example"
    ledger.record(key, ledger.Entry(row, "2026-01-02T03:04:05Z", "patch", "0" * 64))
    for header in ("Buyer\tEmail\n", ""):
        (tmp_path / "buyers.txt").write_text(header + row)
        assert trace(
            oracle(BuyerQuestions(key).answered(names.identity(row))), key, tmp_path / "buyers.txt"
        ).buyers == [row]
