"""Run the README's first two commands, and draw what they print as its picture."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from html import escape

from rich.console import Console
from rich.text import Text

from benchmarks.common import parser
from benchmarks.result_files import ROOT

COLUMNS = 100
CHARACTER_WIDTH, LINE_HEIGHT, MARGIN = 8.45, 19, 18


def terminal_lines():
    commands = re.findall(r"^editmark .*", (ROOT / "README.md").read_text(encoding="utf-8"), re.M)[:2]
    console = Console(width=COLUMNS)
    with tempfile.TemporaryDirectory() as folder:
        own = {"EDITMARK_HOME": "keys", "EDITMARK_CACHE": "cache", "COLUMNS": str(COLUMNS), "FORCE_COLOR": "1"}
        for command in commands:
            words = [sys.executable, "-m", "editmark_hf", *shlex.split(command)[1:]]
            done = subprocess.run(
                words, cwd=folder, env=os.environ | own, stdout=subprocess.PIPE, text=True, check=True
            )
            yield Text(f"$ {command}", "bold cyan")
            yield from Text.from_ansi(done.stdout).wrap(console, COLUMNS)


def as_svg(lines):
    """Each line takes the style of its first letter. The picture loads no font, so it looks the same offline."""
    console, drawn = Console(), []
    for number, line in enumerate(lines, 1):
        style = line.get_style_at_offset(console, len(line.plain) - len(line.plain.lstrip()))
        colour = {"green": "#7ee787", "color(2)": "#7ee787", "cyan": "#79c0ff"}.get(style.color and style.color.name)
        colour = colour or ("#9198a1" if style.dim else "#e6edf3")
        weight = "bold" if style.bold else "normal"
        place = f'x="{MARGIN}" y="{MARGIN + number * LINE_HEIGHT - 5}" xml:space="preserve"'
        drawn.append(f'<text {place} fill="{colour}" font-weight="{weight}">{escape(line.plain.rstrip())}</text>\n')
    width, height = round(COLUMNS * CHARACTER_WIDTH) + 2 * MARGIN, len(drawn) * LINE_HEIGHT + 2 * MARGIN
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        'font-family="ui-monospace, Menlo, Consolas, DejaVu Sans Mono, monospace" font-size="14">\n'
        f'<rect width="{width}" height="{height}" rx="8" fill="#151b23"/>\n{"".join(drawn)}</svg>\n'
    )


if __name__ == "__main__":
    parser(__doc__).parse_args()
    (ROOT / "docs" / "images" / "run.svg").write_text(as_svg(terminal_lines()), encoding="utf-8")
