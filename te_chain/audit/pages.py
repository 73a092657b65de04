"""Renders the pages that are made to be printed: statements and bills."""

from collections.abc import Callable, Mapping
from typing import Any


def render(template: str, filters: Mapping[str, Callable[..., str]], **values: Any) -> str:
    """Fills in a Jinja template of this package. Every value is escaped, since names come from the ledger."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    pages = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["figure"] = lambda value, places: f"{value:z,.{places}f}".replace("-", "\N{MINUS SIGN}")
    pages.filters.update(filters)
    return pages.get_template(template).render(**values)
