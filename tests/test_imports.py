"""What must work without the heavy libraries. import-linter checks the imports as written; this checks them as run."""

import subprocess
import sys

import pyarrow.parquet
import pytest

from editmark_hf.scheme import store
from tests.support.loopback import openai, serve
from tests.support.tiny import oracle

HEAVY = ("torch", "transformers", "numpy", "datasets", "accelerate", "huggingface_hub", "safetensors")


def without(packages, code):
    """Run `code`, which must import none of `packages`, and return what it prints."""
    check = f"import sys; loaded = sys.modules.keys() & {packages!r}; assert not loaded, loaded"
    done = subprocess.run([sys.executable, "-c", f"{code}\n{check}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def command(*arguments, unused=(*HEAVY, "httpx2")):
    return without(unused, f"from editmark_hf.cli import main; assert main({[*map(str, arguments)]}) == 0")


@pytest.mark.parametrize(("name", "shown"), [((), "verify"), (("verify",), "--replies"), (("push",), "--dry-run")])
def test_help(name, shown):
    assert shown in command(*name, "--help")


def test_listing_keys(home, key):
    store.store_key(key)
    assert key.fingerprint in command("keys", "list")


def test_making_a_key_and_verifying_a_function():
    code = """
from editmark_hf import WatermarkConfig, WatermarkKey, verify
key = WatermarkKey.generate(WatermarkConfig("acme"))
print(verify({q.prompt: str(list(q.answer)) for q in key.questions()}.get, key).message)
"""
    assert without(HEAVY, code) == "b'acme'\n"


def test_verifying_a_server(key, tmp_path):
    with serve(openai(oracle(key.questions()))) as server:
        assert "Message: acme" in command("verify", server.url, "--key", key.save(tmp_path / "key"), unused=HEAVY)


@pytest.mark.slow
def test_only_a_named_data_set_needs_datasets(tmp_path, home):
    pyarrow.parquet.write_table(pyarrow.table({"text": ["Some words to spare."]}), tmp_path / "corpus.parquet")
    code = f"""
import importlib, pkgutil, editmark_hf
from tests.support import tiny
for module in pkgutil.walk_packages(editmark_hf.__path__, "editmark_hf."):
    if "__main__" not in module.name:
        importlib.import_module(module.name)
import benchmarks.common
model, tokenizer = tiny.model(), tiny.tokenizer()
config = editmark_hf.WatermarkConfig("acme", 1, corpus={str(tmp_path / "corpus.parquet")!r})
key = editmark_hf.apply_editmark(model, tokenizer, config).key
print(len(editmark_hf.run_audit(model, tokenizer, key, attacks={{"lora": [1], "finetune": [1]}}).rows))
"""
    assert without(("datasets",), code) == "2\n"
