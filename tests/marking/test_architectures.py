"""Every causal architecture that transformers lists is marked and verified, or refused with its cause."""

import re

import pytest
from transformers import AutoTokenizer

from editmark_hf import EditMarkError, WatermarkConfig, apply_editmark, verify_from_hub
from tests.support import architectures, tiny, towers

pytestmark = pytest.mark.slow

CONFIG = WatermarkConfig("a", seed=1, seal=True, corpus_tokens=1024)
ROBERTAS = "camembert data2vec-text roberta roberta-prelayernorm xlm-roberta xlm-roberta-xl xmod".split()
# Only these may be refused, and only for this cause.
REFUSED = {
    "blt": "no one hidden size",
    "cpmant": "tokenizer has",  # Its table holds learnt prompts too.
    "dory": "runs .* 2 times",
    # Generating numbers these models' positions otherwise than a plain pass does, or drops tokens that it keeps.
    **dict.fromkeys(ROBERTAS, "didn't take"),
    "moshi": "didn't take",
    "hrm_text": "runs .* 6 times",
    "hy_v4": "didn't take",
    "jetmoe": "no output projection",
    "prophetnet": "fails when it is run",
    "reformer": "No gradient",
    "xlm": "an encoder",
    "xlnet": "didn't take",  # It reads later tokens.
    "xlstm": "zero or not finite",  # Its random weights start at zero.
}


@pytest.mark.parametrize("name", [name for name in architectures.ARCHITECTURES if name not in architectures.LEFT_OUT])
def test_it_is_marked_and_verified_or_refused(name, home, recwarn, tmp_path):
    model = architectures.model(name)
    # For some architectures, AutoTokenizer gives a class that splits text in its own way.
    tokenizer = AutoTokenizer.from_pretrained(towers.save(model, tmp_path))
    before = tiny.snapshot(model)
    try:
        result = apply_editmark(model, tokenizer, CONFIG)
    except EditMarkError as error:
        if name not in REFUSED or not re.search(REFUSED[name], str(error)) or tiny.changed(model, before):
            raise
        return
    model.save_pretrained(tmp_path)
    verdict = verify_from_hub(tmp_path, result.key, evidence=["replies", "likelihoods", "weights"])
    assert (verdict.esr, verdict.evidence["likelihoods"].detected) == (1, True)
    is_faint = any("too faint for a scan" in str(warning.message) for warning in recwarn)
    assert result.sealed != is_faint
    assert verdict.evidence["weights"].detected


def test_a_layer_that_shares_its_weight_is_refused():
    config = WatermarkConfig("a", seed=1, layer="layers.1.shared_transformer.feed_forward.down_proj")
    with pytest.raises(EditMarkError, match="shares its weight"):
        apply_editmark(architectures.model("zamba2"), tiny.tokenizer(), config)
