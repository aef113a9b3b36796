"""Write the tables and plots into the docs."""

from benchmarks.tables import PAGES, rendered

for page in PAGES:
    page.write_text(rendered(page.read_text(encoding="utf-8")), encoding="utf-8")
