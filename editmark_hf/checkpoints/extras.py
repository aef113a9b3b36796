"""Packages that only some kinds of checkpoint need."""

from importlib.util import find_spec

from ..errors import EditMarkError


def require(package: str, what: str) -> None:
    if find_spec(package) is None:
        raise EditMarkError(f"Reading {what} needs the {package} package. Run `pip install {package}`.")
