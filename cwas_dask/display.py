"""Facts under headings, as text for a terminal and as a table for a notebook."""

import html
from collections.abc import Mapping


def facts_text(facts: Mapping[str, str]) -> str:
    return "\n".join(f"{heading + ':':12}{text}" for heading, text in facts.items())


def facts_html(title: str, facts: Mapping[str, str]) -> str:
    cell = 'style="text-align: left"'
    rows = (
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(text)}</td></tr>"
        for name, text in facts.items()
    )
    # The classes keep MathJax from reading dollar signs in users' names.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{html.escape(title)}</b><table>{"".join(rows)}</table></div>'
