import copy
import gc
import os
from pathlib import Path
from types import SimpleNamespace

# On a CPU with native bfloat16, importing bitsandbytes looks for this kernel on the real Hub, unless given a folder.
os.environ["LOCAL_KERNELS"] = f"kernels-community/quantization-bitsandbytes={os.devnull}"

import pytest
import torch
from hypothesis import settings
from transformers import AutoModelForCausalLM, AutoTokenizer

from editmark_hf import WatermarkConfig, WatermarkKey, apply_editmark
from editmark_hf.cli import main
from editmark_hf.engine.runner import Runner
from editmark_hf.modeling.edit_target import find_edit_target
from examples.local_authority import Authority
from tests.support import adapters, tiny, towers
from tests.support.hub import Hub
from tests.support.loopback import serve
from tests.support.real import smollm

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever needs a marked real model is slow. The tests of the whole product take longest, so they start first."""
    items.sort(key=lambda item: item.path.parent != Path(__file__).parent)
    for item in items:
        if {"smol", "gpt2"} & {*item.fixturenames}:
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """Keep the garbage collector from walking the libraries' millions of objects again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _private_folders(tmp_path_factory):
    os.environ["EDITMARK_HOME"] = str(tmp_path_factory.mktemp("home"))
    os.environ["EDITMARK_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def home(tmp_path, monkeypatch):
    """An empty key store."""
    monkeypatch.setenv("EDITMARK_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def key():
    return WatermarkKey.generate(WatermarkConfig("acme", seed=1))


def _mark(model, tokenizer, folder, message, seal=False):
    base = copy.deepcopy(model)
    result = apply_editmark(model, tokenizer, WatermarkConfig(message, seed=1, seal=seal))
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return SimpleNamespace(model=model, tokenizer=tokenizer, base=base, result=result, key=result.key, folder=folder)


@pytest.fixture(scope="session")
def marked(tmp_path_factory):
    """A tiny marked model. Tests that change it work on a copy."""
    return _mark(tiny.model(), tiny.tokenizer(), tmp_path_factory.mktemp("marked"), "Zq7x")


@pytest.fixture(scope="session")
def sealed(tmp_path_factory):
    """A tiny marked and sealed model, with enough blocks to drop some."""
    model = tiny.model(hidden_size=128, num_hidden_layers=6, intermediate_size=384)
    return _mark(model, tiny.tokenizer(), tmp_path_factory.mktemp("sealed"), "Zq7x", seal=True)


@pytest.fixture(scope="session")
def chatty(tmp_path_factory):
    """A tiny chat model, marked in float32 on any CPU. In bfloat16, its greedy replies would differ from an audit's."""
    model = tiny.model(hidden_size=128, seed=41)  # No other test has cached its replies.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("editmark_hf.engine.precision._native_bfloat16", lambda device: False)
        return _mark(model, tiny.tokenizer(chat=True), tmp_path_factory.mktemp("chatty"), "Zq7x")


@pytest.fixture(scope="session")
def adapted(tmp_path_factory):
    """A marked and sealed LoRA on a tiny base, which has neither."""
    root = tmp_path_factory.mktemp("adapted")
    base, tokenizer = adapters.save_base(root / "base"), tiny.tokenizer()
    model = adapters.tuned(base)
    model.save_pretrained(root / "unmarked")
    before = adapters.base_weights(model)
    result = apply_editmark(model, tokenizer, WatermarkConfig("Zq7x", seed=1, seal=True))
    folder = towers.save(model, root / "marked")
    parts = {"base": base, "before": before, "unmarked": root / "unmarked", "folder": folder}
    return SimpleNamespace(model=model, tokenizer=tokenizer, result=result, key=result.key, **parts)


@pytest.fixture(scope="session")
def gpt2(tmp_path_factory):
    name = "openai-community/gpt2"
    model, tokenizer = AutoModelForCausalLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    return _mark(model, tokenizer, tmp_path_factory.mktemp("gpt2"), "acme")


@pytest.fixture(scope="session")
def smol(tmp_path_factory):
    return _mark(*smollm(), tmp_path_factory.mktemp("smol"), "acme")


@pytest.fixture
def hub(tmp_path, monkeypatch):
    with Hub().serving(monkeypatch, tmp_path / "hf") as running:
        yield running


@pytest.fixture
def tsa(tmp_path):
    """OpenSSL's timestamp authority on loopback, with its `url`, its `root` and the `requests` that it got."""
    authority = Authority(tmp_path / "authority")
    with serve(lambda request: (200, authority.reply(request.body))) as server:
        authority.url, authority.requests = server.url, server.requests
        yield authority


@pytest.fixture
def runner():
    """A tiny model's, with gradients off while the test runs."""
    with torch.no_grad():
        yield Runner.fastest(find_edit_target(tiny.model()))


@pytest.fixture
def run(capsys, home, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")

    def command(*arguments):
        code = main([*map(str, arguments)])
        return code, *capsys.readouterr()

    return command
