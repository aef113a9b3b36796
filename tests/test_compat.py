import pytest
from huggingface_hub import get_session
from huggingface_hub.errors import HfHubHTTPError
from peft import LoraConfig, get_peft_model

from editmark_hf import EditMarkError, compat, run_audit
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from tests.support import tiny


def test_we_catch_the_errors_of_the_hubs_own_http_library():
    assert isinstance(get_session(), compat.hub_httpx.Client)
    assert issubclass(HfHubHTTPError, compat.hub_httpx.HTTPError)


def test_a_peft_that_is_too_old_for_transformers_is_named(marked, tmp_path, monkeypatch):
    assert compat.peft_problem() is None
    get_peft_model(tiny.model(), LoraConfig()).save_pretrained(tmp_path)
    version = compat.metadata.version
    monkeypatch.setattr(compat.metadata, "version", lambda name: "0.17.0" if name == "peft" else version(name))
    with pytest.raises(EditMarkError, match=r'peft 0.17.0 is too old for transformers .* `pip install "peft>=0\.'):
        load(Source(tmp_path))
    (row,) = run_audit(marked.model, marked.tokenizer, marked.key, attacks={"lora": [1]}, resume=False).rows
    assert "peft 0.17.0 is too old" in row.skipped
