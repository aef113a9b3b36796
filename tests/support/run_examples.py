"""Run the examples of the given Markdown pages, in order, in the current folder.

A `console` block's commands must print what it shows. There, one number stands for any, and ... for any text.
"""

import contextlib
import doctest
import io
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml
from loopback import openai, serve

import editmark_hf
from editmark_hf.cli import main
from editmark_hf.suspects.pasted import question_sheet

Authority = runpy.run_path(Path(__file__).parents[2] / "examples" / "local_authority.py")["Authority"]
# The pages' suspects are played by copies that the pages themselves make.
SUSPECTS = {"someone/model": "acme/model", "leaked/model": "for-globex"}


def marked_reply(prompt):
    """Stands in for the suspect's server and chat window."""
    answers = {q.prompt: str(list(q.answer)) for q in editmark_hf.WatermarkKey.load("acme.key.json").questions()}
    return answers.get(prompt, "Hi")


def run_command(line):
    if "--replies" in line:  # The reader pastes the replies.
        questions = editmark_hf.WatermarkKey.load("acme.key.json").questions()
        text = Path("replies.txt").read_text()
        assert text == question_sheet(questions)
        Path("replies.txt").write_text(
            re.sub(r"=== Reply (\d) ===\n", lambda m: m[0] + marked_reply(questions[int(m[1]) - 1].prompt), text)
        )
    return main(shlex.split(line, comments=True)[1:])


def without_numbers(text):
    text = re.sub(r"\b[0-9a-f]{8,}\b|(?<=the bytes ff)( \w\w)+|-?\d(?:[\d,]|\.\d|e[-+]\d)*(?<!,)", "0", text)
    return re.sub("─+", "─", text).strip()


def run_session(session):
    for line, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", session, re.M):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert run_command(line) == ("NOT DETECTED" in shown), line
        flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
        same = doctest.OutputChecker().check_output(without_numbers(shown), without_numbers(printed.getvalue()), flags)
        assert same, f"{line} printed:\n{printed.getvalue()}"


def run_block(language, code):
    assert not re.search(r"https?://(?!127\.0\.0\.1:)", code), f"This would reach another machine:\n{code}"
    if language == "python":
        exec(code, {})
    elif language == "csv":
        Path("buyers.csv").write_text(code)
    elif language == "yaml":
        script = yaml.safe_load(code)["jobs"]["publish"]["steps"][-1]["run"]
        runner = {"KEY_JSON": Path("acme.key.json").read_text(), "EDITMARK_HOME": "runner"}
        subprocess.run(["bash", "-ec", script], env=os.environ | runner, check=True)
    elif language == "console":
        run_session(code)
    else:  # Installing, benchmarks and `accelerate launch` have checks of their own.
        for line in code.splitlines():
            if line.startswith("editmark "):
                assert run_command(line) == 0, line


if __name__ == "__main__":
    print(editmark_hf.__file__)
    authority = Authority(Path("authority").absolute())
    with serve(openai(marked_reply)) as server, authority.serving() as url:
        stand_ins = SUSPECTS | {"http://127.0.0.1:8000": server.url, "https://freetsa.org/tsr": url}
        start = Path.cwd()
        for page in map(Path, sys.argv[1:]):
            if page.stem in ("tutorial", "release") or page.parent.name not in ("docs", "guides", "reference"):
                # A reader starts afresh with these pages, and the others go on from the release guide.
                os.makedirs(start / page.stem)
                os.chdir(start / page.stem)
                os.environ["EDITMARK_HOME"] = os.path.abspath("keys")
                shutil.copy(authority.root, "root.pem")
            blocks = re.findall(r"^```(python|bash|console|csv|yaml)\n(.*?)^```", page.read_text(), re.S | re.M)
            for language, code in blocks:
                for name, stand_in in stand_ins.items():
                    code = code.replace(name, stand_in)
                run_block(language, code)
