import itertools

import pytest

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import statistics
from tests.support import tiny


@pytest.fixture
def measured(tmp_path, monkeypatch):
    """One entry for each time that statistics are computed rather than loaded."""
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path))
    calls, real = [], statistics._measure
    monkeypatch.setattr(statistics, "_measure", lambda *args: calls.append(1) or real(*args))
    return calls


def mark(seed=0, **settings):
    model = tiny.model(seed=seed)
    model.name_or_path = "same/name"
    return apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", 1, **settings))


@pytest.mark.slow
def test_the_cache_goes_by_content_and_mends_itself(measured, tmp_path):
    mark()
    mark()
    assert len(measured) == 1
    (path,) = tmp_path.glob("statistics-*")
    path.write_bytes(path.read_bytes()[:-9] + b"123456789")
    mark()
    assert len(measured) == 2
    mark(seed=1)
    assert mark(corpus=["Far too small."]).verdict.esr == 1
    assert len(measured) == 4


def test_an_endless_corpus_and_a_huge_context_cost_no_memory(measured):
    model, sizes = tiny.model(max_position_embeddings=1 << 20), []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, args: sizes.append(args[0].numel()))
    apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", 1, corpus=itertools.repeat("word " * 100_000)))
    assert max(sizes) <= 1024
