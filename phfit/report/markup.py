"""Filling a page's template, and showing a page in a notebook."""

import html
import re
from collections.abc import Callable, Mapping
from pathlib import Path

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def filled(template: str, filters: Mapping[str, Callable[..., object]], **values: object) -> str:
    """A template of this folder, with every value escaped."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    pages.filters.update(filters)
    text = pages.get_template(template).render(**values)
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def framed(page: str) -> str:
    """The page in a frame, which keeps its style and a notebook's apart."""
    frame = 'sandbox="" title="phfit report" style="width:100%;height:48rem;border:0"'
    return f'<iframe {frame} srcdoc="{html.escape(page)}"></iframe>'
