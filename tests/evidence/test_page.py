from html.parser import HTMLParser

from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM

from editmark_hf import run_audit, verify, verify_from_hub, verify_model
from tests.support.tiny import oracle


def test_the_evidence_page_keeps_hostile_text_as_text(key, tmp_path):
    right = oracle(key.questions())
    verdict = verify(lambda p: right(p) + "\n</pre><script>alert(1)</script><img src=x>\x1b[2J\u202e\ud800", key)
    page = verdict.save_report(tmp_path / "evidence.html").read_text()
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes).get("class")))
    parser.feed(page)
    assert not {tag for tag, _ in tags} & {"script", "img", "link"}
    assert tags.count(("mark", "match")) == 20 + 1  # One is the legend.
    assert key.commitment in page
    assert not any(bad in page for bad in ("\x1b", "\u202e", key._secret.hex()))


def test_pages_name_a_repo_and_not_its_folder_in_the_cache(marked, hub, tmp_path):
    hub.host("acme/model", marked.folder)
    folder = snapshot_download("acme/model")
    model = AutoModelForCausalLM.from_pretrained(folder)
    audit = run_audit(model, marked.tokenizer, marked.key, attacks=[])
    for result in (verify_model(model, marked.tokenizer, marked.key), verify_from_hub(folder, marked.key), audit):
        shown = result.save_report(tmp_path / "page.html").read_text() + str(result.to_dict())
        assert ("acme/model" in shown, "snapshots" in shown) == (True, False)
