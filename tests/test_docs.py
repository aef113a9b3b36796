import os
import re
import shlex
import shutil
import subprocess
import sys
from html import unescape
from pathlib import Path

import pytest

import editmark_hf
from benchmarks import plan, tables
from benchmarks.result_files import RESULTS, ResultFile
from tests.support import tiny

ROOT = Path(__file__).parent.parent
README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
GUIDES = sorted(ROOT.glob("docs/guides/*.md"), key=lambda page: (page.stem != "release", page.stem != "sell-copies"))
PAGES = [*tables.PAGES, ROOT / "CONTRIBUTING.md"]
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


@pytest.fixture
def follow(tmp_path):
    """Run some pages' examples outside the checkout, from an installed wheel, and return the names of their reports."""
    source, site, work = tmp_path / "source", tmp_path / "site", tmp_path / "work"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source], check=True)
    work.mkdir()

    def run(*pages):
        own = {"PYTHONPATH": str(site), "PATH": f"{site / 'bin'}{os.pathsep}{os.environ['PATH']}", "COLUMNS": "100"}
        command = [sys.executable, ROOT / "tests/support/run_examples.py", *pages]
        done = subprocess.run(command, cwd=work, env=os.environ | own, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        assert done.stdout.startswith(str(site))
        return {path.stem for path in work.glob("*/*.html")}

    return run


@pytest.fixture
def tiny_hub(hub, tmp_path):
    """The stand-in Hub, with a tiny chat model under the name of the docs' model."""
    tiny.model(hidden_size=128, tie_word_embeddings=True).save_pretrained(tmp_path / "base")
    tokenizer = tiny.tokenizer(chat=True)
    tokenizer.pad_token = tokenizer.eos_token
    tokenizer.save_pretrained(tmp_path / "base")
    hub.host(MODEL, tmp_path / "base")
    return hub


def test_the_readme_and_the_tutorial_run_and_print_what_they_show(follow, tiny_hub):
    assert follow(README, TUTORIAL) == {"evidence"}
    assert "editmark.json.tsr" in tiny_hub.repos["acme/model"].files()


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows_on_the_real_model(follow):
    assert follow(TUTORIAL) == {"evidence"}


@pytest.mark.slow
def test_the_guides_and_the_reference_run(follow, tiny_hub):
    assert follow(*GUIDES, *sorted(ROOT.glob("docs/reference/*.md"))) == {"evidence", "audit", "scan", "trace"}
    assert {f"acme/{name}" for name in ("model", "adapter", "other-model", "release")} <= tiny_hub.repos.keys()


def test_each_guide_starts_with_a_command():
    for guide in GUIDES:
        assert re.match(r"# .*\n\n```bash\neditmark ", guide.read_text()), guide


def test_every_example_seals():
    for page in PAGES:
        for line in re.findall(r"^(?:\$ | *)editmark embed .*|.*= apply_editmark\(.*", page.read_text(), re.M):
            assert "--seal" in line or "seal=True" in line, (page, line)


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs/reference/api.md").read_text()
    assert not [name for name in editmark_hf.__all__ if f"`{getattr(editmark_hf, name).__name__}" not in reference]


def test_links_lead_somewhere_and_every_page_is_linked():
    linked = set()
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            linked.add(path.resolve())
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
                assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], (page, anchor)
    assert {*PAGES, *ROOT.glob("docs/images/*")} <= linked


def test_the_files_that_the_docs_name_exist_and_the_map_has_every_folder():
    guide, package = ROOT / "CONTRIBUTING.md", ROOT / "editmark_hf"
    for page in PAGES:
        for name in re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text()):
            assert (package / name).exists() or (ROOT / name).exists(), (page, name)
    folders = {path.parent.name for path in package.glob("*/__init__.py")}
    assert set(re.findall(r"^\| `(\w+)/`", guide.read_text(), re.M)) == folders


def test_the_tables_are_those_of_the_raw_results():
    """`make docs` renders them again."""
    shown = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        assert tables.rendered(text) == text, page
        shown += [name for name, _ in tables.BLOCK.findall(text)]
    assert sorted(shown) == sorted(tables.TABLES)


def test_the_picture_shows_the_readmes_commands():
    commands = re.findall(r"^editmark .*", README.read_text(), re.M)[:2]
    assert re.findall(r">\$ (.*)</text>", unescape((ROOT / "docs/images/run.svg").read_text())) == commands


def test_the_results_come_from_committed_code_and_from_the_plan():
    runs = [run for path in RESULTS.glob("*.jsonl") for run in ResultFile(path).runs]
    assert runs
    for run in runs:
        assert re.fullmatch("[0-9a-f]{40}", run["commit"]), run
        assert not run["uncommitted changes"], run
        assert [run["benchmark"], *run["arguments"]] in [*map(shlex.split, plan.COMMANDS)], run
