import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import editmark_hf
from tests.support import tiny

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    ("pages", "repos", "reports"),
    [
        pytest.param(PAGES[:1], {"model"}, {"evidence"}, id="README"),
        pytest.param(
            PAGES,
            {"model", "quiet-model", "release"},
            {"evidence", "audit", "scan", "trace"},
            id="every page",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_the_examples_run_from_an_installed_wheel(pages, repos, reports, hub, home, tmp_path):
    """The stand-in Hub serves a tiny model under the examples' model name."""
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source], check=True)
    tiny.model("gpt2", hidden_size=128).save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    hub.host("distilbert/distilgpt2", tmp_path / "base")
    work.mkdir()
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}"}
    command = [sys.executable, ROOT / "tests/support/run_examples.py", *pages]
    done = subprocess.run(command, cwd=work, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert done.stdout.startswith(str(site))
    assert {f"acme/{name}" for name in repos} <= hub.repos.keys()
    assert {path.stem for path in work.glob("*.html")} == reports


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text()
    assert not [name for name in editmark_hf.__all__ if f"`{getattr(editmark_hf, name).__name__}" not in reference]


def test_links_lead_somewhere():
    for page in [*PAGES, ROOT / "CONTRIBUTING.md"]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in path.read_text().lower().replace("'", ""), (page, anchor)


def test_the_files_that_the_docs_name_exist_and_the_map_has_every_folder():
    guide, package = ROOT / "CONTRIBUTING.md", ROOT / "editmark_hf"
    for page in [*PAGES, guide]:
        for name in re.findall(r"`(\w+/[\w/]+\.(?:py|html))`", page.read_text()):
            assert (package / name).exists() or (ROOT / name).exists(), (page, name)
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert set(re.findall(r"^\| `(\w+)/`", guide.read_text(), re.M)) == folders
