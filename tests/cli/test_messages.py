"""What the command says to a newcomer: its help, the names in its errors, and its tables."""

import ast
import re
import shlex
from pathlib import Path

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st

import editmark_hf
from editmark_hf.audit.attacks.catalogue import ATTACKS
from editmark_hf.audit.report import AuditReport, AuditRow, attack_table
from editmark_hf.cli import app, flag_names, output
from tests.support import interface

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("path", interface.commands())
def test_help_lists_each_flag_without_pythons_types(path, run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    code, out, _ = run(*path.split()[1:], "--help")
    assert code == 0
    assert not re.search(r"<\w+(\[\w+\])?>|\bNone\b|\bTrue\b|\bFalse\b", out)
    assert max(map(len, out.splitlines())) <= 80
    flags = {flag: how for flag, how in interface.commands()[path].items() if flag.startswith("--")}
    hidden = {"--original"} if path == "editmark trace" else set()
    for flag, how in flags.items():
        if flag not in hidden and not how.startswith("True"):
            value = " [A-Z]+" if "a value" in how or "values" in how else r"(,|  |\n)"
            assert re.search(rf"^  (.*, )?{flag}{value}", out, re.M), flag


@pytest.mark.parametrize("name", [name for name in COMMANDS if name != "keys"])
def test_the_example_in_each_help_parses(name):
    program, command, *words = shlex.split(COMMANDS[name].epilog)
    assert (program, command) == ("editmark", name)
    COMMANDS[name].make_context(name, words)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("embed m out --steps 0", "--steps is 0."),
        ("embed m out --strength strong", "--strength is 'strong'."),
        ("embed m out --no-questions", "Add --seal,"),
        ("verify http://127.0.0.1:9/v1 --max-tokens 0", "--max-tokens is 0."),
        ("verify FOLDER --alpha 2", "--alpha is 2.0."),
        ("verify FOLDER --budget 10", '--budget is for prose. Give "prose" as --evidence'),
        ("verify FOLDER --gguf-file a --weights-file b", "--gguf-file and --weights-file each"),
        ("verify FOLDER --evidence prose", "Prose is read with --original."),
        ("trace FOLDER --buyers LIST --marked a --original b", "Give only --marked."),
        ("verify http://127.0.0.1:9/v1 --route mail", "--route is 'mail'."),
        ("embed FOLDER out --release=", "--release is ''."),
        ("scan FOLDER --workers 0", "--workers is 0."),
        ("register FOLDER --timestamp nowhere", "--timestamp must be"),
    ],
)
def test_errors_name_flags(arguments, said, run, marked, tmp_path):
    (tmp_path / "buyers.txt").write_text("Globex\n")
    places = {"FOLDER": marked.folder, "LIST": tmp_path / "buyers.txt", "out": tmp_path / "out"}
    words = [places.get(word, word) for word in arguments.split()]
    code, out, err = run(*words, "--key", marked.key.save(tmp_path / "key.json"), "--json")
    assert code == 2
    assert said in err
    assert said.replace('"', '\\"') in out


def test_a_scan_names_the_flag_of_verify_that_would_read_a_repo():
    flag_names.use_command(COMMANDS, "scan")
    assert flag_names.with_flag_names("`weights_file` `new` `ask`") == "`editmark verify --weights-file` --new `ask`"


def test_each_name_in_backticks_in_a_message_is_a_flag_or_is_only_met_in_python():
    """A name that is neither would be shown as it stands, or worse, be mistaken for a flag."""
    known = {name for command in COMMANDS.values() for name in flag_names.flags_of(command)} | {*COMMANDS}
    of_python = {"ask", "tags", "processor", "processing_class", "max_memory", "set_adapter", "datasets"}
    of_files = {"dtype", "target_parameters", "modules_to_save"}
    found = set()
    for path in Path(editmark_hf.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = (node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings)
        found.update(name for text in texts if isinstance(text, str) for name in re.findall(r"`(\w+)`", text))
    assert len(found) > 30
    assert found - known == of_python | of_files


def test_the_audits_table_keeps_its_words_whole_in_80_columns(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("FORCE_COLOR", "1")
    found = {"found_by": ("replies", "likelihoods", "weights"), "needs_original": True}
    rows = [AuditRow(name, attack.full[0], 0.75, 1e-300, True, 12345.6, **found) for name, attack in ATTACKS.items()]
    report = AuditReport("model", "key", AuditRow("none", 0, 1, 1e-300, True, 20.0), tuple(rows))
    header, *cells = attack_table(report, by_kind=False)
    output.table(header, cells)
    printed = re.sub(r"\x1b\[[\d;]*m", "", capsys.readouterr().out)
    assert max(map(len, printed.splitlines())) <= 80
    assert {word for row in (header, *cells) for cell in row for word in cell.split()} <= {*printed.split()}


_CELL = st.lists(st.text("ab", min_size=1, max_size=30), max_size=6).map(" ".join)


@given(st.lists(st.lists(_CELL, min_size=1, max_size=4), min_size=1, max_size=6), st.integers(6, 120), st.booleans())
def test_a_table_breaks_a_word_only_if_the_terminal_has_no_room(columns, room, may_overflow):
    longest = [max((len(word) for cell in column for word in cell.split()), default=0) for column in columns]
    widths = output._column_widths(columns, room, may_overflow)
    if may_overflow or sum(longest) <= room:
        assert all(width >= word for width, word in zip(widths, longest, strict=True))
    assert sum(widths) <= (max(room, sum(longest)) if may_overflow else room)
