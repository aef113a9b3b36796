import pytest

from editmark_hf import EditMarkError, apply_patch, issue_copies, open_suspect, trace, verify_model
from tests.support import adapters, tiny


@pytest.mark.slow
def test_a_buyers_adapter_is_traced_by_its_replies_and_by_its_own_tensors(adapted, run, tmp_path):
    key = ["--key", adapted.result.key_path]
    assert run("issue", adapted.folder, tmp_path / "patches", "--buyer", "Ada", *key)[0] == 0
    assert run("export", adapted.folder, tmp_path / "ada", "--buyer", "Ada", *key)[0] == 0
    model = adapters.reload(adapted.base, tmp_path / "ada")
    assert model.peft_config["default"].r <= 64
    assert verify_model(model, adapted.tokenizer, adapted.key).esr == 1
    for evidence in ("replies", "weights"):
        assert trace(open_suspect(tmp_path / "ada"), adapted.key, ["Ada", "Ben"], evidence=evidence).buyers == ["Ada"]
    merged = open_suspect(model.merge_and_unload(), adapted.tokenizer)
    assert trace(merged, adapted.key, ["Ada", "Ben"]).buyers == ["Ada"]
    assert not trace(open_suspect(adapted.folder), adapted.key, ["Ada", "Ben"])
    assert "already a buyer's copy" in run("issue", tmp_path / "ada", tmp_path / "more", "--buyer", "Ben", *key)[2]


@pytest.mark.slow
def test_copies_without_questions_keep_the_rank_and_fit_only_their_adapter(adapted, home, tmp_path):
    model = adapters.reload(adapted.base, adapted.folder)
    before = tiny.snapshot(model)
    patches = issue_copies(model, adapted.tokenizer, adapted.key, ["Ada", "Ben"], tmp_path, questions=False)
    assert not tiny.changed(model, before)
    apply_patch(model, patches["Ben"])
    assert model.peft_config["default"].r == adapted.result.rank
    assert trace(open_suspect(model, adapted.tokenizer), adapted.key).buyers == ["Ben"]
    others = [model, adapters.reload(adapted.base, adapted.unmarked)]
    for other in [*others, adapters.reload(adapted.base, adapted.folder).merge_and_unload()]:
        with pytest.raises(EditMarkError, match="other weights"):
            apply_patch(other, patches["Ada"])
