import hashlib
import html
import json
import re
import shlex
import shutil
from html.parser import HTMLParser

import pytest
from huggingface_hub import snapshot_download
from transformers import AutoModelForCausalLM

from editmark_hf import (
    EditMarkError,
    WatermarkConfig,
    WatermarkKey,
    __version__,
    run_audit,
    verify,
    verify_endpoint,
    verify_from_hub,
    verify_model,
)
from editmark_hf.scheme import store
from tests.support.hub import TOKEN
from tests.support.loopback import openai, serve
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


def test_the_page_puts_settings_and_a_random_message_into_words(tmp_path):
    key = WatermarkKey.generate(WatermarkConfig(b"\xff\x00\x1bA"))
    verdict = verify(oracle(key.questions()), key)
    page = verdict.save_report(tmp_path / "evidence.html").read_text()
    assert verdict.settings["ways paid for"] == 1
    assert "prompt formats that the p-value is corrected for: <bdi>1<" in page
    assert "the bytes ff 00 1b 41" in page


def test_pages_name_a_repo_and_not_its_folder_in_the_cache(marked, hub, tmp_path):
    hub.host("acme/model", marked.folder)
    folder = snapshot_download("acme/model")
    model = AutoModelForCausalLM.from_pretrained(folder)
    audit = run_audit(model, marked.tokenizer, marked.key, attacks=[])
    for result in (verify_model(model, marked.tokenizer, marked.key), verify_from_hub(folder, marked.key), audit):
        shown = result.save_report(tmp_path / "page.html").read_text() + str(result.to_dict())
        assert ("acme/model" in shown, "snapshots" in shown) == (True, False)


def repeated(run, page, key_file):
    command = html.unescape(re.search(r'<pre class="command">(.*?)</pre>', page, re.S)[1])
    return json.loads(run(*shlex.split(command.replace("KEY_FILE", str(key_file)))[1:], "--json")[1])


def test_the_page_says_what_was_read_and_its_command_repeats_the_test(marked, hub, run, tmp_path):
    repo = hub.host("thief/model", marked.folder, prefix="it's here/")
    verdict = verify_from_hub("thief/model", marked.key, subfolder="it's here", token=TOKEN, alpha=1e-9)
    page = verdict.save_report(tmp_path / "page.html").read_text()
    digest = hashlib.sha256((marked.folder / "model.safetensors").read_bytes()).hexdigest()
    assert all(fact in page for fact in (digest, "tokenizer.json", f"editmark_hf {__version__}", "greedy"))
    assert TOKEN not in page
    repo.commit({})
    again = repeated(run, page, marked.result.key_path)
    assert (again["p_value"], again["alpha"], again["files"]) == (verdict.p_value, 1e-9, verdict.files)


def test_a_servers_command_holds_no_credentials(key, run, tmp_path):
    with serve(openai(oracle(key.questions()))) as server:
        url = server.url.replace("//", "//me:hunter2@") + "/v1?key=hunter2"
        verdict = verify_endpoint(url, key, api_key="hunter2", model="$(x) y", route="completions", samples=3)
        page = verdict.save_report(tmp_path / "page.html").read_text()
        again = repeated(run, page, key.save(tmp_path / "key"))
    assert ("hunter2" in page, "temperature" in page) == (False, True)
    assert all(again[name] == getattr(verdict, name) for name in ("p_value", "way", "settings"))


def test_the_list_that_counted_is_the_one_marked(key, tmp_path):
    replies = {q.prompt: f"{list(range(q.low, q.low + 5))}? No: {list(q.answer)}" for q in key.questions()}
    page = verify(replies.get, key).save_report(tmp_path / "page.html").read_text()
    assert (page.count('<mark class="match">'), page.count("Lists tried")) == (20 + 1, 4)


def test_by_default_the_seal_leads_and_the_page_holds_no_secret(sealed, run, tmp_path):
    page = tmp_path / "page.html"
    command = ("verify", sealed.folder, "--key", sealed.result.key_path, "--report", page, "--json")
    verdict = json.loads(run(*command, "--owner", "Acme <Ltd>")[1])
    assert (verdict["message"], verdict["evidence"]["weights"]["provable"]) == ("Zq7x", True)
    text = html.unescape(page.read_text())
    assert text.index("The seal in its weights") < text.index("What it answers")
    assert ("Acme <Ltd>" in text, "holds no secret" in text, "Zq7x" in text) == (True, True, False)
    assert not any(question.prompt in text for question in sealed.key.questions())
    run(*command, "--show")
    text = html.unescape(page.read_text())
    assert ("Keep this page confidential" in text, sealed.key.questions()[0].prompt in text) == (True, True)


def test_the_page_names_the_registered_owner_and_the_releases(sealed, run, tmp_path):
    for name in ("spring", "autumn"):
        store.save_note(store.MarkNote(sealed.key.fingerprint, "", name, 0.0, "2026", release=name, sealed=True))
    run("register", shutil.copytree(sealed.folder, tmp_path / "m"), "--key", sealed.result.key_path, "--owner", "Acme")
    verdict = verify_from_hub(sealed.folder, sealed.key, evidence="weights")
    for release, named in ((None, [True, True, True]), ("autumn", [True, False, True])):
        page = verdict.save_report(tmp_path / "page.html", release=release).read_text()
        assert [name in page for name in ("Acme", "spring", "autumn")] == named
    with pytest.raises(EditMarkError, match="no release winter"):
        verdict.save_report(tmp_path / "page.html", release="winter")


def test_weights_that_are_read_by_ranges_get_the_digest_of_the_whole_file(sealed, hub):
    hub.host("thief/model", sealed.folder)
    expected = {"model.safetensors": hashlib.sha256((sealed.folder / "model.safetensors").read_bytes()).hexdigest()}
    for suspect in (sealed.folder, "thief/model"):
        assert verify_from_hub(suspect, sealed.key, evidence="weights").files == expected
