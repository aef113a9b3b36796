"""The docs' tables and plots, rendered from `benchmarks/results/`.

A page holds `<!-- chat replies -->` and `<!-- end -->`, and the function `chat_replies` gives what stands between them.
"""

import inspect
import re

from benchmarks.result_files import ROOT
from benchmarks.tables import attacks, buyers, costs, damage, disputes, seal, validity
from benchmarks.tables.cells import NotRunError, markdown

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^<!-- ([\w ]+) -->\n(.*?)^<!-- end -->$", re.S | re.M)
TABLES = {
    name.replace("_", " "): function
    for module in (attacks, buyers, costs, damage, disputes, seal, validity)
    for name, function in inspect.getmembers(module, inspect.isgeneratorfunction)
    if function.__module__ == module.__name__ and not name.startswith("_")
}


def _block(name):
    try:
        return markdown(list(TABLES[name]()))
    except NotRunError as error:
        return f"Not run yet: {error}."


def rendered(text):
    """Return a page's text with each of its tables made anew."""
    return BLOCK.sub(lambda found: f"<!-- {found[1]} -->\n\n{_block(found[1])}\n\n<!-- end -->", text)
