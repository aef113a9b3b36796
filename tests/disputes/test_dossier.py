import copy
import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import gguf
import pytest

from editmark_hf import WatermarkConfig, WatermarkKey
from editmark_hf.publishing import commitment
from editmark_hf.scheme import store
from editmark_hf.scheme.key import patterns_of, secret_of
from editmark_hf.scheme.opened_parts import openings
from tests.support import adapters, disputes, ggufs, tiny, towers
from tests.support.marks import slow_except
from tests.support.sealing import stamp

SIZE = {"hidden_size": 128, "num_hidden_layers": 8, "intermediate_size": 384}
OURS = WatermarkKey.generate(WatermarkConfig("a secret message", seed=1))
THEIRS = WatermarkKey.generate(WatermarkConfig("mine", seed=2))
HOSTILE = "<img src=x>'$(touch pwned)\x1b[2J\u202e\n"


def sealed_by(key, model, version=2):
    return stamp(copy.deepcopy(model), key, 0.05, version)


@pytest.fixture(scope="module")
def models():
    base = tiny.model(**SIZE)
    ours = sealed_by(OURS, disputes.fine_tuned(base, 0.3, 1))
    return SimpleNamespace(base=base, ours=ours, stolen=sealed_by(THEIRS, disputes.fine_tuned(ours, 0.05, 2)))


@pytest.fixture
def case(models, run, tsa, tmp_path, monkeypatch):
    """The owner's registered release, a stolen copy that the thief has sealed too, and a key store for each side."""
    monkeypatch.chdir(tmp_path)

    def as_holder_of(key, *arguments):
        monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / f"{key.fingerprint}-home"))
        store.store_key(key)
        return run(*arguments)

    def register(key, model, name, *options):
        towers.save(model, tmp_path / name)
        assert as_holder_of(key, "register", name, "--timestamp", tsa.url, *options)[0] == 0

    def dossier(key, suspect, out, release, *options):
        arguments = ("dossier", suspect, out, "--release", release, "--root", tsa.root, "--json", *options)
        code, text, _ = as_holder_of(key, *arguments)
        return code, json.loads(text)

    register(OURS, models.ours, "ours", "--owner", "Acme")
    towers.save(models.stolen, tmp_path / "stolen")
    towers.save(models.base, tmp_path / "base")
    return SimpleNamespace(register=register, dossier=dossier, run=as_holder_of)


def states(record):
    return [fact["state"] for fact in record["facts"]]


def repeat(folder, run, **variables):
    """Run the dossier's script with no key. A stand-in notes its `editmark` commands, which then run in-process."""
    Path("bin").mkdir(exist_ok=True)
    Path("bin/editmark").write_text("#!/bin/sh\nprintf '%s\\0' \"$@\" >> commands; printf '\\1' >> commands\n")
    Path("bin/editmark").chmod(0o755)
    Path("commands").write_text("")
    environment = {"PATH": f"{os.path.abspath('bin')}:{os.environ['PATH']}"} | variables
    done = subprocess.run(["sh", f"{folder}/repeat.sh"], env=environment, capture_output=True)
    os.environ["EDITMARK_HOME"] = os.path.abspath("no-keys")
    commands = [line.split("\0")[:-1] for line in Path("commands").read_text().split("\1")[:-1]]
    return done, [run(*command)[:2] for command in commands]


def test_the_other_side_repeats_it_by_its_own_commands(case, models, run, tsa):
    ggufs.write(models.stolen, tiny.tokenizer(), Path("theirs/m.gguf"), kind=gguf.GGMLQuantizationType.Q4_0)
    code, record = case.dossier(OURS, Path("theirs/m.gguf").absolute(), "d", Path("ours").absolute(), "--base", "base")
    assert (code, record["outcome"], states(record)) == (0, "holds", ["shown"] * 3 + ["not settled"])
    assert json.loads(Path("d/results.json").read_text()) | {"out": "d"} == record
    assert [*openings(OURS)] == [record["exhibit"]["part"]]

    everything = b"".join(path.read_bytes() for path in Path("d").iterdir())
    patterns = patterns_of(OURS)
    seeds = (secret_of(OURS).value, patterns.first.seed, patterns.bias_seed, *patterns.part_seeds)
    assert [seed for seed in seeds if seed.hex().encode() in everything] == [store.read_exhibit("d/exhibit.json").seed]
    private = [OURS.message.decode(), os.getcwd(), *(question.prompt[:30] for question in OURS.questions())]
    assert not [text for text in private if text.encode() in everything]
    assert all(fact in Path("d/notice.txt").read_text() for fact in ("Acme", record["suspect"]["weights"]["m.gguf"]))

    done, results = repeat("d", run, SUSPECT="theirs/m.gguf", RELEASE="ours", ROOT=str(tsa.root), BASE="base")
    assert (done.returncode, b"m.gguf: OK" in done.stdout, [code for code, _ in results]) == (0, True, [0] * 5)
    assert "Provable in a dispute: yes" in results[0][1]
    assert f"z = {record['seal_in_suspect']['z']:.1f}." in results[0][1]
    assert f"explained = {record['comparison']['explained']:.3f}" in results[-1][1]
    Path("theirs/m.gguf").write_bytes(b"another")
    assert repeat("d", run, SUSPECT="theirs/m.gguf")[0].returncode == 1


@pytest.mark.parametrize(
    ("dated", "failing", "reason"),
    [
        pytest.param("a toy", 2, "shares no training history", marks=pytest.mark.slow),
        ("the public base", 2, "the public base with only a watermark"),
        pytest.param("the base with some noise", 2, "That is under 10%", marks=pytest.mark.slow),
        pytest.param("our model", 3, "carry the other side's seal", marks=pytest.mark.slow),
    ],
)
def test_the_owners_dossier_holds_and_a_thiefs_fails(case, models, run, dated, failing, reason):
    toy = tiny.model(seed=5, **SIZE)
    noisy = disputes.fine_tuned(models.base, 0.03, 3)
    chosen = {"a toy": toy, "the public base": models.base, "our model": models.ours}.get(dated, noisy)
    case.register(THEIRS, sealed_by(THEIRS, chosen), "theirs")
    base = ("--base", "base")
    assert case.dossier(OURS, "stolen", "first", "ours")[0] == 0

    answer = ("--other-exhibit", "first/exhibit.json", "--other-release", "ours")
    code, record = case.dossier(THEIRS, "stolen", "counterclaim", "theirs", *base, *answer)
    assert (code, record["seal_in_suspect"]["provable"], states(record).index("fails")) == (1, True, failing)
    assert (reason in record["facts"][failing]["reason"], Path("counterclaim/notice.txt").exists()) == (True, False)
    # A neutral expert gets the same from the thief's exhibit.
    again = case.dossier(OURS, "stolen", "expert", "theirs", "--key", "counterclaim/exhibit.json", *base, *answer)
    assert (again[0], again[1]["facts"]) == (1, record["facts"])

    answer = ("--other-exhibit", "counterclaim/exhibit.json", "--other-release", "theirs")
    code, record = case.dossier(OURS, "stolen", "answer", "ours", "--base", "base", *answer)
    assert (code, states(record), len(openings(OURS))) == (0, ["shown"] * 4, 1)
    code, record = case.dossier(THEIRS, "ours", "against-us", "theirs")
    assert (code, "don't carry this seal" in record["reason"], Path("against-us").exists()) == (1, True, False)


@pytest.mark.parametrize("version", slow_except([1, 2], 2))
def test_a_sealed_base_fails_however_light_the_fine_tune_that_was_stolen(case, models, version):
    case.register(OURS, light := sealed_by(OURS, disputes.fine_tuned(models.base, 0.03, 1)), "light")
    case.register(THEIRS, sealed_by(THEIRS, models.base, version), "theirs")
    towers.save(sealed_by(THEIRS, light, version), Path("both"))
    code, record = case.dossier(THEIRS, "both", "counterclaim", "theirs", "--base", "base", "--first-seal")
    assert (code, record["comparison"]["explained"] > 0.1, states(record)[2]) == (1, True, "fails")
    assert case.dossier(OURS, "both", "d", "light", "--base", "base")[1]["outcome"] == "holds"
    assert (
        case.dossier(THEIRS, "theirs", "copy", "theirs", "--base", "base", "--key", "counterclaim/exhibit.json")[0] == 0
    )


def test_a_toy_that_is_grafted_onto_the_stolen_model_doesnt_explain_it(case, models):
    case.register(THEIRS, toy := sealed_by(THEIRS, tiny.model(seed=5, **SIZE)), "theirs")
    grafted = copy.deepcopy(models.stolen)
    grafted.model.layers[3] = toy.model.layers[3]
    _, record = case.dossier(THEIRS, towers.save(grafted, Path("grafted")), "d", "theirs")
    assert (record["outcome"], states(record)[2]) == ("incomplete", "not settled")


def test_our_own_exhibit_cant_be_turned_against_us(case):
    case.dossier(OURS, "stolen", "first", "ours")
    code, record = case.dossier(OURS, "stolen", "d", "ours", "--other-exhibit", "first/exhibit.json")
    assert (code, "claimant's own seal" in record["error"]) == (2, True)


def test_a_later_case_rests_on_another_part(case, models):
    case.dossier(OURS, "stolen", "first", "ours")
    exhibit = store.read_exhibit("first/exhibit.json")
    towers.save(disputes.planted(models.base, exhibit), Path("framed"))
    assert (case.dossier(OURS, "framed", "d", "ours")[0], len(openings(OURS))) == (1, 1)
    towers.save(disputes.erased(models.ours, exhibit, disputes.fine_tuned(models.base, 0.3, 1)), Path("washed"))
    _, record = case.dossier(OURS, "washed", "d", "ours")
    assert (record["outcome"], record["exhibit"]["part"] != exhibit.part) == ("holds", True)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("changed", "model.safetensors is changed"),
        ("added", "is added"),
        ("unregistered", "run `editmark register`"),
        ("another key's", "another key"),
        ("a secret", "would hold a secret question"),
        ("a full folder", "already exists"),
    ],
)
def test_a_dossier_that_cant_be_made_opens_no_part(case, models, fault, cause):
    release = "stolen" if fault == "unregistered" else "ours"
    if fault == "changed":
        shutil.copy("stolen/model.safetensors", "ours")
    elif fault == "added":
        adapters.tuned(copy.deepcopy(models.ours)).save_pretrained("ours")
    key = THEIRS if fault == "another key's" else OURS
    owner = OURS.questions()[0].prompt if fault == "a secret" else "Acme"
    code, record = case.dossier(key, "stolen", "base" if fault == "a full folder" else "d", release, "--owner", owner)
    assert (code, cause in record["error"], openings(key), Path("d").exists()) == (2, True, {}, False), record


def test_weights_beside_the_registered_ones_dont_count(case):
    case.register(THEIRS, sealed_by(THEIRS, tiny.model(seed=5, **SIZE)), "theirs")
    shutil.copytree("stolen", "theirs/later")
    assert states(case.dossier(THEIRS, "stolen", "d", "theirs")[1])[2] == "fails"


def test_an_adapter_that_only_names_our_model_is_not_accused(case):
    adapters.tuned(Path("ours").absolute()).save_pretrained("adapter")
    code, record = case.dossier(OURS, "adapter", "d", "ours")
    assert (code, "only in the base" in record["reason"]) == (1, True)


def test_an_adapter_as_the_release(adapted, run, tmp_path):
    release = shutil.copytree(adapted.folder, tmp_path / "release")
    key = ("--key", adapted.result.key_path)
    run("register", release, *key)
    code, out, _ = run("dossier", adapted.folder, tmp_path / "d", "--release", release, *key, "--base", adapted.base)
    assert (code, "holds 100%" in out, "no timestamp authority" in out) == (0, True, True)


def test_an_old_commitment_and_the_first_seal(case, models, run):
    old = towers.save(stamp(copy.deepcopy(models.base), OURS, 0.1, version=1), Path("old"))
    digests = commitment.weight_digests(old, os.listdir(old))
    (old / "editmark.json").write_bytes(commitment.Commitment(OURS.commitment, digests).document())
    code, record = case.dossier(OURS, "old", "d", "old")
    assert (code, "--first-seal" in record["error"], openings(OURS)) == (2, True, {})
    code, record = case.dossier(OURS, "old", "d", "old", "--first-seal")
    assert (code, record["outcome"], record["exhibit"]["part"]) == (0, "incomplete", "first-seal")
    done, results = repeat("d", run, SUSPECT="old", RELEASE="old")
    assert (done.stdout.count(b": OK"), [code for code, _ in results]) == (2, [0, 0, 0])


def test_a_repo_is_pinned_and_its_names_stay_text(case, hub, run):
    weights = Path("stolen/model.safetensors").read_bytes()
    repo = hub.create("thief/model", {f"{HOSTILE}/{HOSTILE}.safetensors": weights})
    code, record = case.dossier(OURS, "thief/model", "d", "ours", "--subfolder", HOSTILE, "--owner", HOSTILE)
    assert (code, record["suspect"]["revision"]) == (0, repo.refs["main"])
    assert f"https://huggingface.co/thief/model/tree/{repo.refs['main']}/" in Path("d/notice.txt").read_text()
    for path in (path for path in Path("d").iterdir() if path.suffix != ".tsr"):
        assert all(line.isprintable() for line in path.read_text().split("\n")), path
    tags = set()
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.add(tag)
    parser.feed(Path("d/dossier.html").read_text())
    assert not tags & {"img", "script"}
    repo.commit({})
    _, results = repeat("d", run)
    assert ([code for code, _ in results], Path("pwned").exists()) == ([0], False)


@pytest.mark.slow
def test_the_example_plays_a_whole_dispute():
    subprocess.run([sys.executable, Path(__file__).parents[2] / "examples" / "dispute.py"], check=True)
