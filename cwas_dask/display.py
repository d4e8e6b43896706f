"""Facts under headings, as text for a terminal and as a table for a notebook."""

import html
import sys
from collections.abc import Callable, Mapping
from typing import Any


def facts_text(facts: Mapping[str, str]) -> str:
    """A line for each fact, with the headings in a column."""
    return "\n".join(f"{heading + ':':12}{text}" for heading, text in facts.items())


def facts_html(title: str, facts: Mapping[str, str], below: str = "") -> str:
    """A table of the facts under a title, with any preformatted text `below` it."""
    cell = 'style="text-align: left; vertical-align: top; white-space: pre-wrap"'
    rows = (
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    body = f"<b>{html.escape(title)}</b><table>{''.join(rows)}</table>"
    if below:
        body += f'<pre style="white-space: pre-wrap">{html.escape(below)}</pre>'
    # The classes keep MathJax from reading dollar signs in users' names.
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def head_datasets(heading: Callable[[Any], str | None]) -> None:
    """In IPython, show an xarray Dataset as the HTML that `heading` gives for it, with xarray's view folded below.

    A result is a plain Dataset, so it cannot have a `_repr_html_` of its own. A Dataset for which `heading` gives None
    is shown as usual.
    """
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = get_ipython() if get_ipython else None
    if shell is None:
        return

    def page(dataset: Any) -> str | None:
        usual: str | None = earlier(dataset) if earlier else dataset._repr_html_()
        head = heading(dataset)
        if head is None:
            return usual
        return f"{head}<details><summary>The xarray Dataset</summary>{usual}</details>"

    formatter = shell.display_formatter.formatters["text/html"]
    earlier = formatter.for_type_by_name("xarray.core.dataset", "Dataset", page)
    if getattr(earlier, "__module__", None) == __name__:  # the package was reloaded
        formatter.for_type_by_name("xarray.core.dataset", "Dataset", earlier)
