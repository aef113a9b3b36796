"""Every causal architecture that transformers lists is marked and verified, or refused with its cause."""

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, apply_editmark, verify_from_hub
from tests.support import architectures, tiny, towers

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

# Any other must be marked.
REFUSED = {}


@pytest.mark.parametrize(
    "architecture", [name for name in architectures.ARCHITECTURES if name not in architectures.LEFT_OUT]
)
def test_it_is_marked_and_verified_or_refused(architecture, home, tmp_path):
    model, tokenizer = architectures.model(architecture), tiny.tokenizer()
    config = WatermarkConfig("a", seed=1, seal=True, corpus_tokens=1024)
    before = tiny.snapshot(model)
    if architecture in REFUSED:
        with pytest.raises(EditMarkError, match=REFUSED[architecture]):
            apply_editmark(model, tokenizer, config)
        assert not tiny.changed(model, before)
        return
    key = apply_editmark(model, tokenizer, config).key
    verdict = verify_from_hub(towers.save(model, tmp_path / "m"), key, evidence=["replies", "likelihoods", "weights"])
    assert (verdict.esr, all(verdict.evidence.values())) == (1, True)
