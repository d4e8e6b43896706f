"""`--where`: comparisons of columns, joined by and, or and not. It is parsed into a tree, and never evaluated."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cwas_dask.design.phenotypes.columns import Column
from cwas_dask.design.phenotypes.formula import leading_name
from cwas_dask.design.phenotypes.levels import find_level
from cwas_dask.errors import InputError, suggestion
from cwas_dask.io.tabular.text import fold

_TOKEN = re.compile(
    r"(?P<text>'[^']*'|\"[^\"]*\"|‘[^’]*’|“[^”]*”)|`(?P<quoted>[^`]+)`|(?P<number>-?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?(?![\w.]))"
    r"|(?P<word>(and|or|not|in)\b)|(?P<symbol>[<>=!]=|[<>=&|()\[\],])",
    re.IGNORECASE,
)
_SPELLED = {"=": "==", "&": "and", "|": "or"}
_COMPARE = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_MOST_TOKENS = 2000


@dataclass(frozen=True, eq=False)
class Subset:
    """A parsed condition on subjects."""

    text: str
    tree: ast.expr
    columns: list[str]  # the name v3 in the tree is columns[3]

    @classmethod
    def parse(cls, text: str, names: Sequence[str], resolve: Callable[[str], str]) -> "Subset":
        """Rewrite the condition token by token as Python, with v0, v1... for its columns, and parse that.

        `names` are the columns that it may use. `resolve` gives the column for a name as typed, or raises.
        """
        pieces: list[str] = []
        columns: list[str] = []
        rest = text.strip()
        while rest and len(pieces) < _MOST_TOKENS:
            token = _TOKEN.match(rest)
            typed = leading_name(rest, names, r"[\w.]")
            # The longer of a token and a column's name wins. If they tie, a number is a name unless a value is due.
            if token and token["number"] and not _value_is_due(pieces):
                is_token = len(typed) < token.end()
            else:
                is_token = token is not None and not token["quoted"] and len(typed) <= token.end()
            if token and is_token:
                typed = token[0]
                if token["text"]:
                    pieces.append(repr(typed[1:-1]))
                elif token["number"]:
                    pieces.append(repr(typed))
                else:
                    pieces.append(_SPELLED.get(typed, typed.lower()))
            else:
                if token and token["quoted"]:
                    typed = token[0]
                elif not typed:  # no column has this name, so take a word for the error to quote
                    typed = re.split(r"[\s<>=!&|()\[\],]", rest)[0] or rest[0]
                try:
                    columns.append(resolve(typed.strip("`")))
                except InputError as error:
                    raise InputError(f"{error} In --where, put text in quotes, as in site != 'NYU'.") from None
                pieces.append(f"v{len(columns) - 1}")
            rest = rest[len(typed) :].lstrip()
        try:
            subset = cls(text, ast.parse(" ".join([] if rest else pieces), mode="eval").body, columns)
            subset._truth(subset.tree, None)
        except (SyntaxError, RecursionError, MemoryError):
            raise _refused(text, "is not a comparison of columns") from None
        return subset

    def holds(self, columns: Mapping[str, Column]) -> np.ndarray:
        """For each row, 1 if the condition holds, 0 if it does not, and ½ if a missing value leaves that open."""
        return np.asarray(self._truth(self.tree, columns))

    def _truth(self, node: ast.expr, columns: Mapping[str, Column] | None) -> Any:
        """Evaluate a branch of the tree, as for `holds`. Without `columns`, this only checks its syntax."""
        match node:
            case ast.BoolOp(op=op, values=values):
                truths = [self._truth(operand, columns) for operand in values]
                return np.min(truths, axis=0) if isinstance(op, ast.And) else np.max(truths, axis=0)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return 1 - self._truth(operand, columns)
            case ast.Compare(left=left, ops=ops, comparators=rights):
                chain = zip([left, *rights], ops, rights, strict=False)  # a < b < c is two comparisons
                return np.min([self._compared(*comparison, columns) for comparison in chain], axis=0)
        raise SyntaxError

    def _compared(self, left: ast.expr, op: ast.cmpop, right: ast.expr, columns: Mapping[str, Column] | None) -> Any:
        """Evaluate one comparison, as for `_truth`."""
        listed = isinstance(right, ast.List | ast.Tuple)
        sides = [left, *(right.elts if isinstance(right, ast.List | ast.Tuple) else [right])]
        names = [self.columns[int(side.id[1:])] for side in sides if isinstance(side, ast.Name)]
        plain = all(isinstance(side, ast.Name | ast.Constant) for side in sides)
        if not names or not plain or len(sides) < 2 or (listed and not isinstance(op, ast.In | ast.NotIn)):
            raise SyntaxError
        if columns is None:
            return 0.0
        column = columns[names[0]]
        if any(columns[name].categorical != column.categorical for name in names):
            raise _refused(self.text, "compares text with numbers")
        if column.categorical and type(op) in _COMPARE:
            raise _refused(self.text, f"orders {names[0]!r}, which holds text; use ==, != or in")
        first, *others = (
            self._value(side.value, names[0], column)
            if isinstance(side, ast.Constant)
            else columns[self.columns[int(side.id[1:])]].values  # type: ignore[attr-defined]
            for side in sides
        )
        if column.categorical and len(names) > 1:  # one column may say m where the other says male
            others = [other if isinstance(other, str) else _respelled(other, column) for other in others]
        if type(op) in _COMPARE:
            truth = _COMPARE[type(op)](first, others[0])
        else:
            truth = np.any([first == other for other in others], axis=0) != isinstance(op, ast.NotEq | ast.NotIn)
        truth = truth.astype(float)
        for name in names:
            truth[list(columns[name].missing)] = 0.5
        return np.asarray(truth)

    def _value(self, value: object, name: str, column: Column) -> Any:
        """A constant as the number or the level that `column` can be compared with."""
        if not column.categorical:
            try:
                return float(value)  # type: ignore[arg-type]
            except ValueError:
                raise _refused(self.text, f"compares {name!r}, which holds numbers, with {value!r}") from None
        spelled = fold(str(value)).rstrip(".")
        level = f"{float(spelled):.15g}" if re.fullmatch(r"-?\d+\.?\d*", spelled) else spelled
        level = find_level(level, _levels(column))
        levels = sorted(set(column.values) - {""})
        if level not in levels:  # a typo would leave everyone in, or out
            raise InputError(f"--where {self.text!r}: no row's {name} is {value!r}. {suggestion(level, levels)}")
        return level


def _value_is_due(pieces: Sequence[str]) -> bool:
    """Whether the pieces so far end within a list, or with a column and a comparison."""
    if pieces and pieces[-1] in ("[", ","):
        return True
    return len(pieces) >= 2 and pieces[-1][0] in "<>=!" and pieces[-2].startswith("v")


def _levels(column: Column) -> set[str]:
    return set(np.delete(column.values, list(column.missing)))


def _respelled(values: np.ndarray, like: Column) -> np.ndarray:
    """`values`, with each level spelled as it is in another column."""
    levels = _levels(like)
    spellings = {value: find_level(value, levels) for value in set(values)}
    return np.array([spellings[value] for value in values], object)


def _refused(text: str, cause: str) -> InputError:
    return InputError(f"--where {text!r} {cause}. Write it like \"age < 18 and site != 'NYU'\".")
