"""Filling in a page or a card. Each template lies beside the code that fills it."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape

from ..io.display import KINDS, counted, odds, visible


def render(template: str, **values: Any) -> str:
    """`template` is a path inside the package. An HTML one escapes every value."""
    environment = Environment(
        loader=PackageLoader("editmark_hf", ""),
        autoescape=select_autoescape(),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"visible": visible, "odds": odds, "counted": counted}
    return environment.get_template(template).render(kinds=KINDS, **values)
