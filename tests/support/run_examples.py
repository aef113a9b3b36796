"""Run the examples of the given Markdown pages, in order, in the current folder."""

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

ADDRESS = "http://127.0.0.1:8000"
AUTHORITY = "https://tsa.example.com"
Authority = runpy.run_path(Path(__file__).parents[2] / "examples" / "local_authority.py")["Authority"]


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
    assert main(shlex.split(line, comments=True)[1:]) == line.endswith("# exits 1"), line


def run_block(language, code):
    if language == "python":
        exec(code, {})
    elif language == "csv":
        Path("buyers.csv").write_text(code)
    elif language == "yaml":
        script = yaml.safe_load(code)["jobs"]["publish"]["steps"][-1]["run"]
        runner = {"KEY_JSON": Path("acme.key.json").read_text(), "EDITMARK_HOME": "runner"}
        subprocess.run(["bash", "-ec", script], env=os.environ | runner, check=True)
    elif language == "bash":  # Installing, benchmarks and `accelerate launch` have checks of their own.
        for line in code.splitlines():
            if line.startswith("editmark "):
                run_command(line)


if __name__ == "__main__":
    print(editmark_hf.__file__)
    authority = Authority(Path("authority").absolute())
    shutil.copy(authority.root, "root.pem")
    with serve(openai(marked_reply)) as server, authority.serving() as url:
        for page in sys.argv[1:]:
            for language, code in re.findall(r"^```(\w+)\n(.*?)^```", Path(page).read_text(), re.S | re.M):
                run_block(language, code.replace(ADDRESS, server.url).replace(AUTHORITY, url))
