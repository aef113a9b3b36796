import copy
import io
import sys

import pytest
from huggingface_hub.utils import disable_progress_bars, enable_progress_bars

from editmark_hf import apply_editmark, issue_copies, run_audit
from editmark_hf.io import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def switch(monkeypatch):
    """The Hub's switch is on, whatever the environment says."""
    monkeypatch.setattr(sys.modules["huggingface_hub.utils.tqdm"], "HF_HUB_DISABLE_PROGRESS_BARS", None)
    enable_progress_bars()
    yield
    enable_progress_bars()


@pytest.mark.slow
def test_the_long_jobs_show_bars_by_default(marked, switch, monkeypatch, tmp_path, home):
    monkeypatch.setattr(sys, "stderr", Terminal())
    apply_editmark(copy.deepcopy(marked.base), marked.tokenizer, key=marked.key)
    assert "Editing" in sys.stderr.getvalue()
    run_audit(marked.model, marked.tokenizer, marked.key, attacks={"quantise": [8]})
    issue_copies(marked.model, marked.tokenizer, marked.key, ["Watched"], tmp_path)
    assert all(phase in sys.stderr.getvalue() for phase in ("Attacking", "Issuing copies"))


@pytest.mark.parametrize("where", ["terminal", "notebook", "log"])
@pytest.mark.parametrize("wish", ["default", "switched off", "None"])
def test_bars_are_only_for_those_who_watch(where, wish, switch, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal() if where == "terminal" else io.StringIO())
    if where == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    if wish == "switched off":
        disable_progress_bars()
    with progress.progress_reporter(None if wish == "None" else progress.bars) as report:
        report("Editing", 0, 2)
    assert ("Editing" in sys.stderr.getvalue()) == (wish == "default" and where != "log")


def test_a_real_terminal_that_gives_no_size(switch, monkeypatch):
    reader, writer = pytest.importorskip("pty").openpty()
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        with progress.progress_reporter(progress.bars) as report:
            report("Editing", 0, 2)
        print(".", file=terminal, flush=True)
        assert b"Editing" in screen.read(4096)
