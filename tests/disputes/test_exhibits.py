import copy
import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import save_file

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, scan, verify, verify_from_hub, verify_model
from editmark_hf.io.progress import silent
from editmark_hf.io.records import Passage
from editmark_hf.publishing.leaks import LeakScanner
from editmark_hf.scheme import store
from editmark_hf.scheme.exhibit import ALL_PARTS, Exhibit, parse_exhibit
from editmark_hf.scheme.key import patterns_of, secret_of
from editmark_hf.scheme.opened_parts import counted_patterns, open_part, openings
from editmark_hf.scheme.patterns import FIRST_SEAL, PARTS, Role
from editmark_hf.scheme.significance import PROVABLE, z_tail
from editmark_hf.seal.correlation import correlate, correlate_each
from editmark_hf.seal.pattern_set import KeyPatterns
from editmark_hf.seal.sampling import WeightSample
from editmark_hf.seal.signs import sign_matrix
from editmark_hf.seal.text_rows import ROW_LENGTH, TextRows
from editmark_hf.seal.text_tests import FIRST_VERSION, MATRICES, TextScorer
from tests.support import disputes, repos, tiny, towers
from tests.support.sealing import stamp

KEY = WatermarkKey.generate(WatermarkConfig("a secret message", seed=1))
SIZE = {"hidden_size": 128, "num_hidden_layers": 8, "intermediate_size": 384}


@pytest.fixture(autouse=True)
def _stored(home):
    store.store_key(KEY)


@pytest.fixture(scope="module")
def innocent():
    return tiny.model(**SIZE)


@pytest.fixture(scope="module")
def stolen(innocent):
    return stamp(copy.deepcopy(innocent), KEY)


@pytest.fixture
def opened(run, tmp_path):
    def open_one(*options):
        path = tmp_path / f"exhibit-{len(list(tmp_path.glob('exhibit*')))}.json"
        assert run("exhibit", "--key", KEY.fingerprint, "--out", path, *options)[0] == 0
        return path

    return open_one


def weights(model, key):
    return verify_model(model, tiny.tokenizer(), key, evidence="weights")


def test_an_exhibit_proves_the_seal_on_a_machine_with_no_key(opened, stolen, innocent, run, tmp_path, monkeypatch):
    path = opened()
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "elsewhere"))
    folder = towers.save(stolen, tmp_path / "stolen")
    code, out, _ = run("verify", folder, "--key", path, "--json", "--report", tmp_path / "page.html")
    verdict = json.loads(out)
    assert (code, verdict["provable"], verdict["records"], list(verdict["evidence"])) == (0, True, [], ["weights"])
    assert "existed before it was opened" in (tmp_path / "page.html").read_text()
    assert not (tmp_path / "elsewhere").exists()
    assert not weights(innocent, path)


def test_it_holds_one_seed_and_is_corrected_for_eight(opened, stolen):
    whole = weights(stolen, KEY).evidence["weights"].details
    path = opened("--part", 5)
    record = json.loads(path.read_text())
    assert record.keys() == {"format", "version", "part", "seed", "commitment"}
    assert (record["part"], bytes.fromhex(record["seed"])) == (5, patterns_of(KEY).part_seeds[5])
    assert LeakScanner(KEY, [store.read_exhibit(path)]).secret_in(path.read_bytes()) is None
    assert secret_of(KEY).value.hex() not in path.read_text()
    part = weights(stolen, path).evidence["weights"].details
    assert (part["tries"], part["z"]) == (8 * whole["tries"], pytest.approx(whole["z_by_part"]["5"]))


def test_an_erased_part_leaves_the_next(opened, stolen, innocent):
    first = opened()
    washed = disputes.erased(stolen, store.read_exhibit(first), innocent)
    assert not weights(washed, first)
    assert weights(washed, KEY).provable
    assert weights(washed, opened()).provable


def test_a_planted_part_is_cleared_by_the_key_its_backups_and_a_scan(opened, innocent, run, hub, tmp_path, monkeypatch):
    exhibit = Exhibit.of(patterns_of(KEY), 3)
    framed = disputes.planted(innocent, exhibit, 0.3)
    hub.host("innocent/model", folder := towers.save(framed, tmp_path / "framed"))
    assert scan(["innocent/model"], KEY)  # And that result is cached.
    assert weights(framed, opened("--part", 3)).provable
    verdict = weights(framed, KEY)
    assert (verdict.detected, verdict.evidence["weights"].details["z_by_part"]["3"] > 50) == (False, True)
    assert "can add it to any model" in verdict.evidence["weights"].summary
    assert not scan(["innocent/model"], KEY)
    assert not scan(["innocent/model"], [*repos.keys(2), KEY])
    assert not verify_from_hub(folder, KEY, evidence="weights", original=innocent)

    for name, options in {"backup": (), "bare": ("--key-only",)}.items():
        assert run("keys", "export", KEY.fingerprint, tmp_path / name, *options)[0] == 0
    dated = openings(KEY)
    for name in ("backup", "bare"):
        monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / f"{name}-home"))
        assert not weights(framed, [KEY, tmp_path / name])
        assert run("keys", "import", tmp_path / name)[0] == 0
        assert not weights(framed, KEY)
        assert (openings(KEY) == dated) == (name == "backup")


def test_an_earlier_backup_learns_of_an_opened_part_and_keeps_its_own(opened, run, tmp_path, monkeypatch):
    backup = tmp_path / "backup.json"
    opened("--part", 1)
    run("keys", "export", KEY.fingerprint, backup)
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "elsewhere"))
    store.store_key(KEY)
    opened("--part", 6)
    run("keys", "export", KEY.fingerprint, backup)
    assert json.loads(run("keys", "show", backup, "--json")[1])["opened_parts"] == [1, 6]


def test_prose_leaves_out_what_is_open(innocent):
    def looked():
        scorer = TextScorer(innocent, TextRows(tiny.tokenizer(), ROW_LENGTH), KeyPatterns([counted_patterns(KEY)]))
        scorer.add(Passage("", " ".join(tiny.FRAMES[:3]), raw=True))
        return scorer.look(silent)[0].found

    before = looked()
    for part in (0, 1, 2, 3, FIRST_SEAL):
        open_part(KEY, part)
    after = looked()
    assert (before[FIRST_VERSION].weights > 0, after[FIRST_VERSION].weights) == (True, 0)
    assert after[MATRICES].weights / before[MATRICES].weights == pytest.approx(0.5, abs=0.05)


def test_each_part_is_opened_once_and_a_seal_that_is_all_open_gives_no_verdict(opened, stolen, innocent, run, home):
    assert sorted(store.read_exhibit(opened()).part for _ in range(PARTS)) == [*range(PARTS)]
    code, _, error = run("exhibit", "--out", home / "ninth.json")
    assert (code, "All 8 parts" in error) == (2, True)
    (home / f"{KEY.fingerprint}.opened" / "2.json").write_text("damaged")
    assert len(openings(KEY)) == PARTS
    with pytest.raises(EditMarkError, match="opened in full"):
        weights(stolen, KEY)
    assert not weights(innocent, KEY)


def test_the_first_seal_opens_whole_and_only_when_asked(opened, innocent, run, tmp_path):
    store.save_note(store.MarkNote(KEY.fingerprint, "layer", "d" * 64, 0.0, "2026-01-01", sealed=True))
    code, _, error = run("exhibit", "--out", tmp_path / "refused.json")
    assert (code, "--first-seal" in error, openings(KEY)) == (2, True, {})
    old = stamp(copy.deepcopy(innocent), KEY, version=1)
    assert weights(old, KEY).provable
    path = opened("--first-seal")
    assert (weights(old, path).provable, weights(innocent, path).detected) == (True, False)
    with pytest.raises(EditMarkError, match="opened in full"):
        weights(old, KEY)


@pytest.mark.parametrize("options", [("--part", 8), ("--part", -1), ("--part", 1, "--first-seal"), ("--out", ".")])
def test_a_refused_exhibit_opens_nothing(run, tmp_path, options):
    assert (run("exhibit", "--out", tmp_path / "new.json", *options)[0], openings(KEY)) == (2, {})


def test_no_exhibit_is_written_unless_the_store_records_it(run, home, tmp_path):
    (home / f"{KEY.fingerprint}.opened").write_text("in the way")
    assert (run("exhibit", "--out", tmp_path / "new.json")[0], (tmp_path / "new.json").exists()) == (2, False)


def test_an_exhibit_serves_for_weights_alone(opened, stolen, run, tmp_path):
    path = opened()
    for refused in (
        lambda: verify(str, path),
        lambda: verify_model(stolen, tiny.tokenizer(), path, evidence="replies"),
        lambda: verify_model(stolen, tiny.tokenizer(), [path, KEY]),
        lambda: scan([tmp_path], path),
    ):
        with pytest.raises(EditMarkError, match="exhibit"):
            refused()
    assert "only weights" in run("verify", "http://127.0.0.1:1/v1", "--key", path)[2]


def test_an_exhibit_and_any_seed_stay_off_the_hub(opened):
    scanner = LeakScanner(KEY)
    assert scanner.secret_in(opened().read_bytes()) == "an exhibit"
    assert scanner.secret_in(patterns_of(KEY).bias_seed.hex().upper().encode()) == "a seal's seed"


@given(st.sampled_from(ALL_PARTS), st.binary(min_size=32, max_size=32), st.integers(0, 250), st.characters())
def test_a_changed_character_is_refused_or_changes_nothing(part, seed, place, character):
    text = Exhibit(part, seed).text()
    assert parse_exhibit(text, "It") == Exhibit(part, seed)
    try:
        changed = parse_exhibit(text[:place] + character + text[place + 1 :], "It")
    except EditMarkError:
        return
    assert changed == Exhibit(part, seed)


@pytest.mark.parametrize("first", [0, 300])
def test_leaving_parts_out_is_the_same_as_zeroing_their_weights(first):
    open_part(KEY, 2)
    open_part(KEY, 7)
    values = torch.randn(600, 900, generator=torch.Generator().manual_seed(0))
    patterns = KeyPatterns([patterns_of(KEY), counted_patterns(KEY)]).by_role[Role.UP]
    whole, partial = correlate_each(patterns, [WeightSample(3, 0, values, first)])
    counted = sign_matrix(counted_patterns(KEY).of_role(Role.UP), 3, 0, values.shape, values.device) != 0
    expected = correlate(patterns_of(KEY).of_role(Role.UP), [WeightSample(3, 0, values * counted, first)])
    assert (partial.z, partial.weights) == (pytest.approx(expected.z, abs=1e-3), int(counted[:, first:].sum()))
    assert sum(product for product, _ in partial.by_part) == pytest.approx(whole.product, abs=0.1)


def test_searching_for_one_exhibit_or_for_eight_proves_nothing(tmp_path):
    """Pooled, the eight would be provable. Each alone gains only what its search cost."""
    tries = 8192
    save_file(tensors := disputes.forgers_target(), tmp_path / "model.safetensors")
    exhibits, z = zip(*(disputes.forged(tensors, part, tries) for part in range(PARTS)), strict=True)
    assert z_tail(sum(z) / math.sqrt(PARTS)) < PROVABLE
    for exhibit, own_z in zip(exhibits, z, strict=True):
        verdict = verify_from_hub(tmp_path, exhibit)
        assert (verdict.evidence["weights"].details["z"], verdict.p_value > 1 / tries) == (
            pytest.approx(own_z, abs=0.01),
            True,
        )
    assert not verify_from_hub(tmp_path, exhibits)


def test_random_exhibits_are_calibrated(tmp_path):
    save_file(disputes.forgers_target(), tmp_path / "model.safetensors")
    exhibits = [Exhibit(seed % PARTS, bytes([seed]) * 32) for seed in range(200)]
    details = [verify_from_hub(tmp_path, exhibit).evidence["weights"].details for exhibit in exhibits]
    z = torch.tensor([z for one in details for z in one["z_by_part"].values()])
    assert (len(z), float(z.mean()), float(z.std())) == (200, pytest.approx(0, abs=0.25), pytest.approx(1, abs=0.15))
