"""docs/reference/messages.md quotes messages that the package still has."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def strings(node):
    """Those that code could show, so no docstrings. An f-string has … for each value."""
    match node:
        case ast.Expr(ast.Constant()):
            return
        case ast.Constant(str(text)):
            yield text
        case ast.JoinedStr(parts):
            yield "".join(part.value if isinstance(part, ast.Constant) else "…" for part in parts)
    for child in ast.iter_child_nodes(node):
        yield from strings(child)


def test_each_quoted_message_is_in_the_source():
    sources = (ast.parse(file.read_text("utf-8")) for file in (ROOT / "cwas_dask").rglob("*.py"))
    messages = "\n".join(text for source in sources for text in strings(source))
    cells = re.findall(
        r"^\| (?!Message)(.*?) \|", (ROOT / "docs/reference/messages.md").read_text("utf-8"), re.MULTILINE
    )
    quoted = [re.findall(r"`(.*?)`", cell) for cell in cells]
    assert quoted
    assert all(quoted), "Each row begins with a message, in backticks."
    assert [words for row in quoted for words in row if words not in messages] == []
