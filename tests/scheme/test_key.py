import json
import re
import stat

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify
from editmark_hf.io.reports import write_report
from editmark_hf.scheme import store
from tests.support.tiny import oracle


@pytest.mark.parametrize(("size", "count"), [(1, 4), (4, 4), (5, 5), (16, 7), (128, 35)])
def test_questions_are_well_formed_and_carry_the_message(size, count):
    key = WatermarkKey.generate(WatermarkConfig(bytes(range(size))))
    questions = key.questions()
    assert len(questions) == len({question._frame for question in questions}) == count
    for question in questions:
        assert len(set(question.answer)) == 5
        assert all(question.low <= number <= question.high for number in question.answer)
        stated = {int(digits) for digits in re.findall(r"\d+", question.prompt)} - {0, 5}
        assert min(stated) in (question.low - 1, question.low)
        assert max(stated) in (question.high, question.high + 1)
    assert verify(oracle(questions), key).message == bytes(range(size))


@pytest.mark.parametrize(("n", "m"), [(8, 8), (20, 2), (1000, 3), (200, 12)])
def test_other_shapes(n, m):
    key = WatermarkKey.generate(WatermarkConfig("héllo", n=n, m=m))
    verdict = verify(oracle(key.questions()), key)
    assert (verdict.message, verdict.provable) == ("héllo".encode(), True)


def test_the_paper_preset_is_unmasked():
    (question,) = WatermarkKey.generate(WatermarkConfig.paper(b"\0\0\0\1", seed=3)).questions()
    a = question.low - 1
    assert question.prompt == f"For the inequality (x-{a})(x-{a + 90})<0, 5 random integer solutions are x="
    assert question.answer == (a + 1, a + 2, a + 3, a + 4, a + 6)


def test_one_seed_with_similar_messages_gives_unrelated_keys():
    first, second = (WatermarkKey.generate(WatermarkConfig(f"customer-000000{i}", seed=1)) for i in (1, 2))
    assert not verify(oracle(first.questions()), second).detected


def test_text_is_normalised_and_unseeded_keys_differ():
    assert WatermarkKey.generate(WatermarkConfig("e\u0301", 1)) == WatermarkKey.generate(WatermarkConfig("é", 1))
    assert WatermarkKey.generate(WatermarkConfig("a")) != WatermarkKey.generate(WatermarkConfig("a"))


def test_saving_is_private_and_never_overwrites(key, tmp_path):
    path = key.save(tmp_path / "deep" / "key.json")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert key.save(path) == path
    with pytest.raises(EditMarkError, match="already exists"):
        WatermarkKey.generate(WatermarkConfig("other")).save(path)
    with pytest.raises(EditMarkError, match="never written over"):
        write_report(path, "a report")
    assert WatermarkKey.load(path) == key
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_key_reads_the_same_however_it_was_saved(key, tmp_path, encoding):
    path = key.save(tmp_path / "key.json")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert WatermarkKey.load(path) == key


@pytest.mark.parametrize(
    "change", [{"secret": "00" * 32}, {"message": "61"}, {"n": 90}, {"m": "5"}, {"format": "x"}, {"version": 0}]
)
def test_any_damage_is_noticed(key, tmp_path, change):
    path = key.save(tmp_path / "key.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(EditMarkError, match="corrupt"):
        WatermarkKey.load(path)


def test_newer_cut_and_missing_keys(key, tmp_path):
    path = key.save(tmp_path / "key.json")
    text = path.read_text()
    path.write_text(text.replace('"version": 1', '"version": 2'))
    with pytest.raises(EditMarkError, match="newer release"):
        WatermarkKey.load(path)
    path.write_text(text[:-30])
    with pytest.raises(EditMarkError, match="corrupt") as caught:
        WatermarkKey.load(path)
    assert caught.value.__context__ is None
    with pytest.raises(EditMarkError, match="Check the path"):
        WatermarkKey.load(tmp_path / "absent")
    with pytest.raises(EditMarkError, match="key's content") as caught:
        store.resolve_key(text)
    assert key._secret.hex() not in str(caught.value)


def test_reprs_hold_no_secret():
    config = WatermarkConfig("very secret", seed=987654321)
    key = WatermarkKey.generate(config)
    verdict = verify(oracle(key.questions()), key)
    shown = repr([config, key, key.questions(), verdict, verdict.records])
    for secret in ("very secret", "987654321", key._secret.hex(), key.questions()[0].prompt[:20]):
        assert secret not in shown
    assert str(key.questions()[0].answer) not in shown
