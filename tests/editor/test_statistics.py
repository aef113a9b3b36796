import itertools

import datasets
import pytest
import torch

from editmark_hf import EditMarkError, WatermarkConfig, apply_editmark
from editmark_hf.editor import corpus, paper, statistics
from editmark_hf.models.examples import IGNORE, Example, text_example
from editmark_hf.models.runner import Runner
from editmark_hf.models.site import find_site
from tests.support import tiny

TEXTS = ["Über die Brücke.", "A second line, with 12 words or so."]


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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_every_form_of_corpus_reads_the_same(tmp_path, encoding):
    (tmp_path / "c.txt").write_bytes("\r\n".join(TEXTS).encode(encoding))
    (tmp_path / "c.jsonl").write_bytes(
        "".join(f'{{"id": "x", "text": "{text}"}}\r\n' for text in TEXTS).encode(encoding)
    )
    table = datasets.Dataset.from_dict({"n": [1, 2], "text": TEXTS})
    table.to_parquet(tmp_path / "set" / "train.parquet")
    forms = [
        tmp_path / "c.txt",
        str(tmp_path / "c.jsonl"),
        table,
        datasets.DatasetDict(train=table),
        table.to_iterable_dataset(),
        str(tmp_path / "set"),
    ]
    expected = corpus.read_corpus(TEXTS, tiny.tokenizer(), 999)
    assert tiny.tokenizer().decode(expected) == "\n".join(TEXTS)
    assert [corpus.read_corpus(form, tiny.tokenizer(), 999) for form in forms] == [expected] * len(forms)


@pytest.mark.parametrize(
    ("bad", "cause"), [([], "no text"), ([3], "no text"), (5, "list of texts"), ("absent.txt", "Check the path")]
)
def test_a_bad_corpus(bad, cause):
    with pytest.raises(EditMarkError, match=cause):
        corpus.read_corpus(bad, tiny.tokenizer(), 100)


def test_an_endless_corpus_and_a_huge_context_cost_no_memory(measured):
    model, sizes = tiny.model(max_position_embeddings=1 << 20), []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, args: sizes.append(args[0].numel()))
    apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", 1, corpus=itertools.repeat("word " * 100_000)))
    assert max(sizes) <= 1024


@pytest.mark.parametrize(("family", "packs"), [("llama", True), ("gpt2", True), ("bloom", False), ("lfm2", False)])
def test_shortcuts_are_taken_only_where_they_give_the_same_logits(family, packs):
    site = find_site(tiny.model(family))
    examples = [text_example([5, 6, 7, 8, 9, 10]), text_example([5, 6, 30, 31])]
    with torch.no_grad():
        fast, plain = Runner.fastest(site), Runner(site)
        logits = [runner.logits(next(runner.batches(examples))) for runner in (fast, plain)]
        some = fast.logits(next(fast.batches(examples)), tokens=torch.tensor([7, 31]))
    assert (fast.packed, fast.replay) == (packs, True)
    torch.testing.assert_close(*logits)
    torch.testing.assert_close(some, logits[1][:, [7, 31]])


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_shared_prompts_run_through_the_lower_layers_once(family):
    def answered(*answer):
        prompts = ((5, 6, 7, 8), (5, 6, 30))
        return [Example(prompt + answer[:-1], (IGNORE,) * (len(prompt) - 1) + answer) for prompt in prompts]

    site, stems, read = find_site(tiny.model(family)), {}, []
    later = answered(50, 51, 52), answered(60, 61)
    with torch.no_grad():
        runner = Runner.fastest(site)
        assert runner.can_share_stems()
        plain = runner.logits(next(runner.batches(*later)))
        list(runner.batches(answered(40, 41), stems=stems))
        with site.model.get_input_embeddings().register_forward_pre_hook(lambda _, args: read.append(args[0])):
            (batch,) = runner.batches(*later, stems=stems)
        torch.testing.assert_close(runner.logits(batch), plain)
    assert {50, 60} <= {*read[0].flatten().tolist()}
    assert not {7, 30} & {*torch.cat(read).flatten().tolist()}


def test_the_closed_form_is_the_papers():
    torch.manual_seed(0)
    k, r, u = torch.randn(12, 3), torch.randn(5, 3), torch.linalg.qr(torch.randn(12, 4))[0]
    p = torch.eye(12) - u @ u.T
    expected = r @ k.T @ p @ torch.linalg.inv(k @ k.T @ p + torch.eye(12))
    torch.testing.assert_close(paper.closed_form(k.T, r.T, u).T, expected)
