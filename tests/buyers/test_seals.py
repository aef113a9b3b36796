import copy
import json
import random

import numpy
import pytest
import torch
from transformers import AutoModelForCausalLM

from editmark_hf import (
    EditMarkError,
    EditMarkWarning,
    WatermarkConfig,
    WatermarkKey,
    apply_patch,
    issue_copies,
    open_suspect,
    push_to_hub,
    trace,
    verify_model,
)
from editmark_hf.buyers import edits, issue, ledger
from editmark_hf.buyers.recognising import require_owners_model
from editmark_hf.checkpoints.source import Source
from editmark_hf.modeling.projections import find_down_projections
from editmark_hf.publishing.leaks import LeakScanner
from editmark_hf.scheme.key import secret_of
from editmark_hf.scheme.patterns import BUCKETS, BucketLayout, BuyerPattern
from editmark_hf.scheme.significance import z_for_tail
from editmark_hf.seal import buyers
from editmark_hf.seal.fisher import ChannelValues
from editmark_hf.suspects.repo import RepoSuspect
from tests.support import packing, thieves, tiny

BUYERS = [f"Buyer {number}" for number in range(12)]
EVERYONE = [f"Buyer {number}" for number in range(2000)]


@pytest.fixture(scope="module")
def issued(sealed, tmp_path_factory):
    before, folder = tiny.snapshot(sealed.model), tmp_path_factory.mktemp("patches")
    paths = issue_copies(sealed.model, sealed.tokenizer, sealed.key, BUYERS, folder, questions=False)
    assert not tiny.changed(sealed.model, before)
    return paths


def patched(sealed, path):
    apply_patch(model := copy.deepcopy(sealed.model), path)
    return model


def by_weights(sealed, model, names=EVERYONE, **more):
    return trace(open_suspect(model, sealed.tokenizer), sealed.key, names, evidence=["weights"], **more)


def test_a_copy_without_questions_is_traced_by_its_weights(sealed, issued, home, tmp_path):
    """The store is empty here: a patch needs no key."""
    model = patched(sealed, issued[BUYERS[3]])
    assert tiny.changed(model, tiny.snapshot(sealed.model)) == [one.parameter for one in find_down_projections(model)]
    assert verify_model(model, sealed.tokenizer, sealed.key, evidence=["replies"]).provable
    result = trace(open_suspect(model, sealed.tokenizer), sealed.key, EVERYONE)
    assert (result.buyers, result.accusations[0].evidence, result.verdict.provable) == ([BUYERS[3]], "weights", True)
    assert "The weights carry the mark" in result.save_report(tmp_path / "trace.html").read_text()
    assert json.loads(json.dumps(result.to_dict()))["buyers"] == [BUYERS[3]]
    assert not by_weights(sealed, model, EVERYONE[4:], original=sealed.model)
    assert not by_weights(sealed, sealed.model, original=sealed.model)
    assert not by_weights(sealed, sealed.base, original=sealed.model)


@pytest.mark.parametrize("kind", ["AWQ", "MLX"])
def test_a_packed_copy_is_traced_by_its_weights(sealed, issued, tmp_path, kind):
    pytest.importorskip("mlx")
    folder = packing.save_packed(patched(sealed, issued[BUYERS[3]]), kind, tmp_path)
    assert trace(RepoSuspect(Source(folder)), sealed.key, EVERYONE, evidence=["weights"]).buyers == [BUYERS[3]]


def test_a_sealed_copy_is_recognised(sealed, issued, tmp_path):
    model = patched(sealed, issued[BUYERS[3]])
    with pytest.raises(EditMarkError, match="already a buyer's copy"):
        issue_copies(model, sealed.tokenizer, sealed.key, ["Another"], tmp_path, questions=False)
    with pytest.raises(EditMarkError, match="already a buyer's copy"):
        push_to_hub(model, sealed.tokenizer, "org/m", sealed.key, dry_run=True)


def test_a_strong_buyers_seal_is_recognised_without_the_ledger(sealed, issued, home):
    model = thieves.mixed(patched(sealed, issued[BUYERS[3]]), sealed.model, 2)
    with pytest.raises(EditMarkError, match="already a buyer's copy"):
        require_owners_model(model, sealed.tokenizer, sealed.key, "Refused")
    for seed in range(20):
        require_owners_model(model, sealed.tokenizer, WatermarkKey.generate(WatermarkConfig("acme", seed)), "Refused")


def test_a_patch_is_small_and_secret(sealed, issued):
    data = (path := issued[BUYERS[0]]).read_bytes()
    secret = secret_of(sealed.key)
    assert (len(data) < 4000, path.stat().st_mode & 0o77, bool(LeakScanner(None).secret_in(data))) == (True, 0, True)
    hidden = (
        secret.value,
        secret.value.hex().encode(),
        secret.patterns(b"").first.seed,
        secret.buyer_pattern("buyer1").seed,
        b"Buyer",
    )
    assert not any(one in data for one in hidden)


@pytest.mark.parametrize("pooling", thieves.POOLINGS)
def test_colluders_are_all_named(sealed, issued, pooling):
    model, copies = copy.deepcopy(sealed.model), [patched(sealed, path) for path in issued.values()]
    for name in (projection.parameter for projection in find_down_projections(model)):
        stack = torch.stack([one.get_parameter(name).data for one in copies])
        model.get_parameter(name).data = thieves.POOLINGS[pooling](stack)
    assert sorted(by_weights(sealed, model, original=sealed.model).buyers) == sorted(BUYERS)


def test_a_copy_is_traced_through_dropped_blocks_and_a_rotation(sealed, issued):
    model = patched(sealed, issued[BUYERS[0]])
    assert by_weights(sealed, thieves.rotate(copy.deepcopy(model)), original=sealed.model).buyers == BUYERS[:1]
    del model.model.layers[0]
    assert by_weights(sealed, model).buyers == BUYERS[:1]


@pytest.mark.slow
def test_a_copy_with_questions_has_both_marks(sealed, issued, tmp_path):
    (path,) = issue_copies(sealed.model, sealed.tokenizer, sealed.key, ["Globex"], tmp_path).values()
    suspect = open_suspect(patched(sealed, path), sealed.tokenizer)
    for kind in ("replies", "weights"):
        result = trace(suspect, sealed.key, ["Globex", *EVERYONE], evidence=[kind])
        assert ([(one.buyer, one.evidence) for one in result.accusations], bool(result.verdict)) == (
            [("Globex", kind)],
            True,
        )
    with pytest.raises(EditMarkError, match="a copy without questions for Buyer 0"):
        issue_copies(sealed.model, sealed.tokenizer, sealed.key, BUYERS, issued[BUYERS[0]].parent)


def test_a_model_without_a_seal_needs_questions(marked, tmp_path):
    with pytest.raises(EditMarkError, match="doesn't carry the seal"):
        issue_copies(marked.model, marked.tokenizer, marked.key, BUYERS, tmp_path, questions=False)
    assert not [*tmp_path.iterdir()]


def test_a_patch_that_fails_changes_nothing(sealed, issued, tmp_path, monkeypatch):
    path, model = issued[BUYERS[0]], patched(sealed, issued[BUYERS[0]])
    (tmp_path / "bad").write_bytes(path.read_bytes()[:-4] + b"oops")
    for given, file, cause in [
        (model, path, "already patched"),
        (tiny.model(), path, "other weights"),
        (sealed.model, tmp_path / "bad", "corrupt"),
    ]:
        with pytest.raises(EditMarkError, match=cause):
            apply_patch(given, file)
    model, coins = copy.deepcopy(sealed.model), [bytes(BUCKETS)] * 3
    monkeypatch.setattr(BuyerPattern, "coins", lambda _: coins.pop())
    with pytest.raises(IndexError):
        apply_patch(model, path)
    assert not tiny.changed(model, tiny.snapshot(sealed.model))


def test_the_commands_issue_export_and_trace_without_loading(sealed, issued, run, tmp_path, monkeypatch):
    key = ["--key", sealed.key.save(tmp_path / "key.json")]
    for _ in range(2):
        assert run("issue", sealed.folder, tmp_path / "patches", "--buyer", "Initech", "--no-questions", *key)[0] == 0
    assert [entry.buyer for entry in ledger.entries(sealed.key)] == ["Initech"]
    assert run("export", sealed.folder, tmp_path / "copy", "--buyer", "Initech", *key)[0] == 0
    expected = patched(sealed, ledger.entries(sealed.key)[0].patch)
    assert not tiny.changed(AutoModelForCausalLM.from_pretrained(tmp_path / "copy"), tiny.snapshot(expected))
    monkeypatch.delattr("editmark_hf.checkpoints.loading.load")
    code, out, _ = run("trace", tmp_path / "copy", "--evidence", "weights", "--original", sealed.folder, *key)
    assert (code, "TRACED to Initech" in out, "stands in the ledger" in out) == (0, True, True)
    code, out, _ = run("trace", tmp_path / "copy", "--evidence", "seal", "--marked", sealed.folder, *key, "--json")
    record = json.loads(out)
    assert (record["buyers"], record["original"]) == (["Initech"], str(sealed.folder))
    assert "--marked MARKED" in record["command"]


@pytest.mark.parametrize("family", ["gpt2", "mixtral"])
def test_quantised_scales_keep_each_size_and_the_whole_cost(family):
    model, generator = tiny.model(family), torch.Generator().manual_seed(0)
    sizes = {}
    for projection in find_down_projections(model):
        outputs, inputs = projection.matrices(model.get_parameter(projection.parameter)).shape[1:]
        sizes[projection] = ChannelValues(
            *(torch.randn(count, generator=generator).exp() for count in (inputs, outputs))
        )
    sizes[projection].outputs.zero_()  # An expert that no token reached.
    stored = buyers.BuyerScales.of(sizes)
    found = stored.seal(stored.down_projections(model), BuyerPattern(BucketLayout(b""), b"")).channel_scales
    assert not found[projection].outputs.any()
    for one, size in sizes.items():
        ratios = found[one].inputs / size.inputs
        assert (ratios.min() > 0.8, ratios.max() < 1.25, float(ratios.square().mean())) == (
            True,
            True,
            pytest.approx(1),
        )


@pytest.mark.parametrize("spiky", [False, True])
def test_innocent_names_are_calibrated(key, spiky):
    """Whatever the weights sum to, even a few buckets."""
    values = numpy.array([random.Random(bucket).gauss(0.3, 1) * (bucket < 3 or not spiky) for bucket in range(BUCKETS)])
    fold = buyers.BucketSums((values / numpy.linalg.norm(values)).astype(numpy.float32), 1)
    z = buyers.buyer_z_scores((secret_of(key).buyer_pattern(str(name)) for name in range(5000)), [fold])[:, 0]
    assert (z.mean(), z.std()) == (pytest.approx(0, abs=0.05), pytest.approx(1, abs=0.04))
    for level in (0.3, 0.1, 0.01, 0.001):
        assert (z >= z_for_tail(level)).mean() <= level


@pytest.mark.slow
def test_a_buyer_whose_seal_spoils_an_answer_is_edited_on_top_of_it(sealed, tmp_path, monkeypatch):
    monkeypatch.setattr(issue, "_MAX_RELATIVE_SIZE", 0.3)
    monkeypatch.setattr(issue, "_BUYER_KL", 0.003)
    monkeypatch.setattr(issue, "_HALVINGS", 0)
    with pytest.warns(EditMarkWarning, match="changed one of your own answers"):
        issue_copies(sealed.model, sealed.tokenizer, sealed.key, ["Initech"], tmp_path, questions=False)
    before, solved, solve = tiny.snapshot(sealed.model), [], edits.BuyerEditor.solve
    monkeypatch.setattr(edits.BuyerEditor, "solve", lambda *args: solved.extend(args[1]) or solve(*args))
    (path,) = issue_copies(sealed.model, sealed.tokenizer, sealed.key, ["Globex"], tmp_path).values()
    assert (solved, tiny.changed(sealed.model, before)) == (["globex"] * 2, [])
    result = trace(open_suspect(patched(sealed, path), sealed.tokenizer), sealed.key, ["Globex"], evidence=["replies"])
    assert (result.buyers, result.verdict.message) == (["Globex"], b"Zq7x")
