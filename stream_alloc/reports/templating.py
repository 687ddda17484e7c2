"""Fills in the reports' HTML templates. It needs no plotting library, so a server can use it."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

# Okabe and Ito's colours, which readers with colour blindness can tell apart, then Paul Tol's.
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#999933"),
    *("#882255", "#44aa99", "#661100", "#aa4499"),
)


def colour(treatment: int) -> str:
    return _COLOURS[treatment % len(_COLOURS)]


def render(template: str, **values: object) -> bytes:
    page = _environment().get_template(template).render(colour=colour, **values)
    return page.encode(errors="replace")


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
