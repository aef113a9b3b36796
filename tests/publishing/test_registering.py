import hashlib
import json
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from editmark_hf import EditMarkError, push_to_hub
from editmark_hf.publishing import commitment, timestamps
from editmark_hf.scheme import store
from editmark_hf.scheme.exhibit import Exhibit
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.registrations import FILE, TOKEN_FILE, stored_registrations
from examples.local_authority import CONFIG, Authority
from tests.support import tiny, towers
from tests.support.loopback import serve
from tests.support.sealing import stamp


@pytest.fixture
def folder(sealed, home, tmp_path):
    store.store_key(sealed.key)
    return shutil.copytree(sealed.folder, tmp_path / "release")


@pytest.fixture
def dated(folder, run, tsa):
    assert run("register", folder, "--timestamp", tsa.url, "--owner", "Zq7x")[0] == 0
    return folder


def own_files(folder):
    return {name: (folder / name).read_bytes() for name in (FILE, TOKEN_FILE)}


def test_only_a_hash_leaves_and_openssl_accepts_the_token(dated, tsa, sealed):
    (request,) = tsa.requests
    assert (hashlib.sha256((dated / FILE).read_bytes()).digest() in request.body, len(request.body) < 80) == (
        True,
        True,
    )
    assert "Authorization" not in request.headers
    command = ["openssl", "ts", "-verify", "-data", FILE, "-in", TOKEN_FILE, "-CAfile", tsa.root]
    subprocess.run(command, cwd=dated, check=True, capture_output=True)
    record = json.loads((dated / FILE).read_text())
    listed = record["weights"] | record["files"]
    assert listed == {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in sealed.folder.iterdir()}
    assert (record["version"], len(record["parts"])) == (2, 9)


def test_it_is_checked_offline_without_a_key(dated, tsa, run, tmp_path, monkeypatch):
    assert run("exhibit", "--out", tmp_path / "exhibit.json")[0] == 0
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "elsewhere"))
    for options in ((), ("--root", tsa.root), ("--root", tsa.root, "--key", tmp_path / "exhibit.json")):
        code, out, _ = run("commitment", dated, *options, "--json")
        assert (code, json.loads(out)["timestamp"]["trusted"]) == (0, bool(options))
    assert len(tsa.requests) == 1
    (tmp_path / "forged.json").write_text(Exhibit(0, bytes(32)).text())
    assert run("commitment", dated, "--key", tmp_path / "forged.json")[0] == 1
    (dated / "tokenizer.json").write_text("{}")
    assert run("commitment", dated, "--root", tsa.root)[0] == 1


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("another authority", "under the root"),
        ("another date", "under the root"),
        ("another owner", "dates another file"),
        ("truncated", "damaged"),
        ("empty", "is empty"),
        ("missing", "nothing dates it"),
    ],
)
def test_a_forged_damaged_or_mismatched_token_is_an_error(dated, tsa, run, tmp_path, fault, cause):
    token = (dated / TOKEN_FILE).read_bytes()
    if fault == "another authority":  # Its names are the same, and it brings its own root.
        token = Authority(tmp_path / "forger").reply(tsa.requests[0].body)
    elif fault == "another date":
        year = timestamps.check_token(token, (dated / FILE).read_bytes(), []).time[:4]
        token = token.replace(f"\x18\x0f{year}".encode(), b"\x18\x0f2019")
    elif fault == "another owner":
        (dated / FILE).write_text((dated / FILE).read_text().replace("Zq7x", "Mallory"))
    (dated / TOKEN_FILE).write_bytes({"truncated": token[:-9], "empty": b""}.get(fault, token))
    if fault == "missing":
        (dated / TOKEN_FILE).unlink()
    code, _, error = run("commitment", dated, "--root", tsa.root)
    assert (code, cause in error, "Traceback" in error) == (2, True, False), error


@pytest.mark.filterwarnings("ignore:Parsed a serial number")
def test_no_flipped_bit_changes_what_a_token_says(tsa):
    token = timestamps.request_token(b"text", tsa.url, [])
    roots = timestamps.read_roots(tsa.root)
    said = set()
    for place in range(len(token)):
        damaged = token[:place] + bytes([token[place] ^ 1 << place % 8]) + token[place + 1 :]
        try:
            said.add(timestamps.check_token(damaged, b"text", roots))
        except EditMarkError:
            said.add(None)
    assert said - {timestamps.check_token(token, b"text", roots)} == {None}


def test_a_token_with_a_lookalike_of_its_signers_certificate_is_refused(tsa, tmp_path):
    other = Authority(tmp_path / "other")  # Its certificates have the same names and serial numbers.
    (tsa.folder / "openssl.cnf").write_text(CONFIG.replace("certs = root.pem", f"certs = {other.folder}/signer.pem"))
    with pytest.raises(EditMarkError, match="damaged"):
        timestamps.request_token(b"text", tsa.url, timestamps.read_roots(tsa.root))


def test_a_library_that_accepts_forged_tokens_checks_none(dated, tsa, run, monkeypatch):
    monkeypatch.setattr("editmark_hf.compat.metadata", SimpleNamespace(version=lambda name: "1.0.8"))
    code, _, error = run("commitment", dated, "--root", tsa.root)
    assert (code, "rfc3161-client>=1.0.9" in error) == (2, True)


def test_a_token_that_carries_no_root(tmp_path):
    authority = Authority(tmp_path / "authority", CONFIG.replace("certs = root.pem\n", ""))
    with authority.serving() as url:
        token = timestamps.request_token(b"text", url, [])
    (tmp_path / "root.der").write_bytes(authority.openssl("x509 -in root.pem -outform DER"))
    assert timestamps.check_token(token, b"text", timestamps.read_roots(tmp_path / "root.der")).trusted


@pytest.mark.parametrize("fault", ["a page", "not found", "refused", "replayed"])
def test_a_failing_authority_writes_nothing(folder, run, tsa, tmp_path, fault):
    def respond(request):
        if fault == "refused":
            return 200, Authority(tmp_path / "old", CONFIG.replace("digests = sha256", "digests = sha1")).reply(
                request.body
            )
        if fault == "replayed":
            return 200, tsa.reply(request.body.replace(request.body[-8:-3], b"nonce"))
        return (200 if fault == "a page" else 404), b"<html>"

    with serve(respond) as server:
        code, _, error = run("register", folder, "--timestamp", server.url)
    assert (code, "gave no usable token" in error, (folder / FILE).exists()) == (2, True, False)


def test_the_first_date_is_never_replaced(dated, run, tsa):
    before = own_files(dated)
    assert run("register", dated, "--timestamp", tsa.url)[0] == 0
    assert "names another owner" in run("register", dated, "--timestamp", tsa.url, "--owner", "Other")[2]
    for name in before:  # The key store has them.
        (dated / name).unlink()
    assert run("register", dated, "--timestamp", tsa.url)[0] == 0
    (dated / "config.json").write_text((dated / "config.json").read_text() + " ")
    assert "config.json is changed" in run("register", dated, "--timestamp", tsa.url)[2]
    assert (own_files(dated), len(tsa.requests)) == (before, 1)


def test_a_backup_holds_the_registration(dated, run, sealed, tmp_path, monkeypatch):
    run("keys", "export", sealed.key.fingerprint, tmp_path / "backup")
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "elsewhere"))
    run("keys", "import", tmp_path / "backup")
    assert [files.by_name() for files in stored_registrations(sealed.key.fingerprint)] == [own_files(dated)]


def test_an_old_commitment_that_is_replaced_is_kept(folder, run, sealed):
    (folder / FILE).write_bytes(old := commitment.Commitment(sealed.key.commitment).document())
    assert run("register", folder)[0] == 0
    assert old in [files.document for files in stored_registrations(sealed.key.fingerprint)]


def test_it_refuses_unmarked_weights_and_warns_of_unsealed_ones(marked, run, tmp_path):
    code, _, error = run("register", towers.save(marked.base, tmp_path / "plain"), "--key", marked.result.key_path)
    assert (code, "doesn't carry the mark" in error) == (2, True)
    code, _, error = run("register", shutil.copytree(marked.folder, tmp_path / "m"), "--key", marked.result.key_path)
    assert (code, "have no seal" in error) == (0, True)


def test_an_adapter_is_registered_with_its_base(adapted, run, tmp_path):
    folder = shutil.copytree(adapted.folder, tmp_path / "adapter")
    assert run("register", folder, "--key", adapted.result.key_path)[0] == 0
    assert json.loads((folder / FILE).read_text())["base"]["name"] == "base"
    check = ("commitment", folder, "--key", adapted.result.key_path, "--base")
    assert (run(*check, adapted.base)[0], run(*check, towers.save(tiny.model(), tmp_path / "other"))[0]) == (0, 1)


def test_parts_cant_be_copied_into_another_registration(dated, sealed):
    ours = commitment.read(dated)
    exhibit = Exhibit.of(patterns_of(sealed.key), 0)
    for owner, weights in (("Mallory", ours.weights), (ours.owner, {"model.safetensors": "0" * 64})):
        assert not commitment.Commitment(ours.key, weights, owner=owner, parts=ours.parts).is_for(exhibit)
    assert ours.is_for(exhibit)


def test_push_carries_both_files_byte_for_byte_even_after_an_editor_saved_one_anew(dated, run, hub, tsa):
    before = own_files(dated)
    resaved = json.dumps(json.loads(before[FILE], object_hook=lambda record: dict(reversed(record.items()))), indent=4)
    (dated / FILE).write_bytes(resaved.replace("\n", "\r\n").encode("utf-8-sig"))
    assert run("push", dated, "org/m", "--timestamp", tsa.url)[0] == 0
    assert (before.items() <= hub.repos["org/m"].files().items(), len(tsa.requests)) == (True, 1)
    assert run("commitment", "org/m", "--root", tsa.root)[0] == 0
    code, _, error = run("push", dated, "org/m", "--max-shard-size", "900KB")
    assert (code, "model.safetensors is missing" in error) == (2, True)
    assert run("push", dated, "org/m", "--no-disclose")[0] == 0
    assert not before.keys() & hub.repos["org/m"].files().keys()


def test_push_gets_the_date_before_anything_goes_out(sealed, home, hub, tsa, run):
    def push(**options):
        return push_to_hub(sealed.model, sealed.tokenizer, "org/m", sealed.key, **options)

    assert (FILE in push(timestamp=tsa.url, dry_run=True).files, tsa.requests) == (True, [])
    with serve(lambda request: (400, b"")) as server, pytest.raises(EditMarkError, match="no usable token"):
        push(timestamp=server.url)
    assert not hub.repos
    push(timestamp=tsa.url, owner="Acme")
    token = hub.repos["org/m"].files()[TOKEN_FILE]
    push(card="# A new card\n")
    assert hub.repos["org/m"].files()[TOKEN_FILE] == token
    assert "Owner:     Acme" in run("commitment", "org/m", "--root", tsa.root)[1]


def test_a_push_from_another_machine_keeps_the_repos_registration(dated, sealed, hub, run, tmp_path, monkeypatch):
    run("push", dated, "org/m")
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "elsewhere"))
    assert run("push", sealed.folder, "org/m", "--key", sealed.result.key_path)[0] == 0
    assert own_files(dated).items() <= hub.repos["org/m"].files().items()


def test_only_a_first_seal_that_wasnt_upgraded_is_warned_of(key, run, tmp_path):
    store.store_key(key)
    model = stamp(tiny.model(), key, 0.5, version=1)
    assert "first version" in run("register", towers.save(model, tmp_path / "old"))[2]
    code, _, error = run("register", towers.save(stamp(model, key, 0.05), tmp_path / "upgraded"))
    assert (code, "first version" in error) == (0, False)


def test_a_plain_commitment_is_replaced_whatever_its_files_are_called(folder, sealed, run):
    (folder / FILE).write_bytes(
        commitment.Commitment(sealed.key.commitment, {"parts.safetensors": "0" * 64}).document()
    )
    assert run("push", folder, "org/m", "--dry-run")[0] == 0
