import copy

import pytest
import torch

from editmark_hf import EditMarkError, push_to_hub, run_audit
from editmark_hf.cli import main
from editmark_hf.modeling import prompts
from tests.support import tiny

ASKED = ["Pick 5 numbers", "<script>alert(1)</script> \x1b[2J [bold]", "Name a city", "A quiz in Oslo"]


def audit(marked, **options):
    return run_audit(marked.model, marked.tokenizer, marked.key, attacks=[], **{"original": marked.base} | options)


@torch.no_grad()
def likeliest_only(marked, text):
    """Each model's reply, and the KL along the original's, with nothing but transformers."""
    tokenizer = marked.tokenizer
    ids = torch.tensor([prompts.encode(tokenizer, prompts.render(tokenizer, text, prompts.CHAT), prompts.CHAT)])
    old, new = (model.generate(ids, max_new_tokens=16, eos_token_id=[1, 2]) for model in (marked.base, marked.model))
    start = ids.shape[1]
    before, after = (model(old).logits[0, start - 1 : -1].log_softmax(-1) for model in (marked.base, marked.model))
    replies = [tokenizer.decode(whole[0, start:], skip_special_tokens=True) for whole in (old, new)]
    return replies, (before.exp() * (before - after)).sum(-1), bool(old[0, start] == new[0, start])


@pytest.mark.slow
def test_the_figures_and_replies_are_those_of_the_two_models(chatty):
    weights = tiny.snapshot(chatty.model)
    damage = audit(chatty, prompts=ASKED).damage
    assert not tiny.changed(chatty.model, weights)
    replies, token_kls, alike = zip(*(likeliest_only(chatty, text) for text in ASKED), strict=True)
    assert (damage.prompts, damage.same_start) == (4, sum(alike) / 4)
    assert damage.first_token_kl == pytest.approx(float(sum(kls[0] for kls in token_kls)) / 4, rel=1e-2)
    assert damage.reply_kl == pytest.approx(float(torch.cat(token_kls).mean()), rel=1e-2)
    assert damage.changed
    assert [row.kl for row in damage.changed] == sorted((row.kl for row in damage.changed), reverse=True)
    assert all([row.original, row.marked] == replies[ASKED.index(row.prompt)] for row in damage.changed)


def test_marking_reports_the_damage_on_replies_and_so_does_the_card(chatty, marked, hub):
    result, damage = chatty.result, audit(chatty).damage
    assert (result.kl, result.first_token_kl) == pytest.approx((damage.reply_kl, damage.first_token_kl), rel=1e-3)
    assert marked.result.first_token_kl is None
    cards = [push_to_hub(m.model, m.tokenizer, "org/model", m.key, dry_run=True).card for m in (chatty, marked)]
    assert f"along its replies to held-out requests | {result.kl:.2g} nats per token" in cards[0]
    assert f"first token | {result.first_token_kl:.2g} nats" in cards[0]
    assert f"text that it wrote | {marked.result.kl:.2g} nats per token" in cards[1]


def test_every_difference_from_the_original_counts_whatever_the_layer(chatty):
    assert audit(chatty, prompts=ASKED, layer=0).damage == audit(chatty, prompts=ASKED).damage
    with pytest.raises(EditMarkError, match="same weights"):
        audit(chatty, original=copy.deepcopy(chatty.model))
    with pytest.raises(EditMarkError, match="this model's layers"):
        audit(chatty, original=tiny.model())


def test_without_the_original_nothing_is_claimed(chatty, home, tmp_path):
    report = audit(chatty, original=None)
    assert report.to_dict()["damage"] is None
    assert "Not measured" in report.save_report(tmp_path / "audit.html").read_text()
    with pytest.raises(EditMarkError, match="Give it as `original`"):
        audit(chatty, original=None, prompts=ASKED)


def test_a_secret_question_among_the_prompts_is_counted_but_not_shown(chatty):
    damage = audit(chatty, prompts=[question.prompt for question in chatty.key.questions()]).damage
    assert (damage.prompts, damage.same_start, damage.changed) == (4, 0, ())


def test_the_command_shows_prompts_as_text(chatty, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    (tmp_path / "mine.txt").write_text(ASKED[1])
    options = ["--key", chatty.result.key_path, "--attack", "quantise=8", "--prompts", tmp_path / "mine.txt"]
    assert main([*map(str, ["audit", chatty.folder, *options, "--report", tmp_path / "audit.html"])]) == 0
    out, page = capsys.readouterr().out, (tmp_path / "audit.html").read_text()
    assert "<script>alert(1)</script> \\x1b[2J [bold]" in out
    assert "&lt;script&gt;alert(1)&lt;/script&gt; \\x1b[2J" in page
    assert all("KL at the first token" in shown and "start alike" in shown for shown in (out, page))
