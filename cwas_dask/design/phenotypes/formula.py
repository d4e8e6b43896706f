"""Covariate formulas such as `age + C(site) + I(age**2)`.

Column names are swapped for placeholders before formulaic sees the formula, and only a short list of
functions is let through, so no text from a table is ever evaluated.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cwas_dask.errors import InputError
from cwas_dask.limits import MOST_DEGREE, MOST_MODEL_COLUMNS

_FUNCTIONS = ("C", "I", "log", "log2", "log10", "sqrt", "exp", "abs", "center", "scale", "poly", "bs", "cr")
_TOKEN = re.compile(
    rf"(?P<call>(np\.)?(?P<function>{'|'.join(_FUNCTIONS)})\s*\()"
    r"|(?P<keyword>(df|degree)\s*=)|(?P<number>[0-9]+\.?[0-9]*(?!\w))|(?P<operator>\*\*|[-+*/:^(),])"
)
_ARITHMETIC: dict[type, np.ufunc] = {ast.Add: np.add, ast.Sub: np.subtract, ast.USub: np.negative}
_ARITHMETIC |= {ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_QUOTED = re.compile(r"`([^`]+)`|Q\([\"'](.+?)[\"']\)|\"([^\"]+)\"|'([^']+)'")


@dataclass(frozen=True)
class Formula:
    """A parsed formula of covariates, in which the placeholders v0, v1... stand for columns."""

    text: str  # with placeholders
    columns: dict[str, str]  # placeholder to column
    categorical: frozenset[str]  # columns written as C(column)
    untransformed: tuple[str, ...] = ()  # columns written outside any function

    def factors(self) -> list[list[tuple[str, str | None]]]:
        """For each term, its factors: each one's text, and its column unless it is a transformation."""
        import formulaic

        def factor(text: str) -> tuple[str, str | None]:
            plain = re.fullmatch(r"(?:[CI]\()?\s*(v[0-9]+)\s*\)?", text)
            return self._restore(text), self.columns[plain[1]] if plain else None

        terms = [term for term in formulaic.SimpleFormula.from_spec(self.text) if str(term) != "1"]
        return [[factor(str(part)) for part in term.factors] for term in terms]

    def terms(self, data: Mapping[str, np.ndarray], rows: int) -> list[tuple[str, np.ndarray]]:
        """Each term's name and matrix (subject, column), without the intercept."""
        from formulaic import model_matrix
        from formulaic.errors import FormulaicError
        from formulaic.transforms import TRANSFORMS

        # Unconstrained, a cubic regression spline's columns add up to the intercept.
        functions = {"abs": np.abs, "sqrt": np.sqrt, "cr": partial(TRANSFORMS["cr"], constraints="center")}
        frame = pd.DataFrame(index=range(rows))
        self.check_size({name: len(set(values)) for name, values in data.items() if values.dtype == object})
        for placeholder, column in self.columns.items():
            values = data[column]
            is_text = values.dtype == object
            if is_text:
                self._refuse_arithmetic_on_levels(placeholder, len(set(values)))
            frame[placeholder] = pd.Categorical(pd.factorize(values, sort=True)[0]) if is_text else values
        try:
            with np.errstate(all="ignore"):
                matrix = model_matrix(self.text, frame, context=functions, na_action="ignore")
        except (FormulaicError, SyntaxError, ValueError) as error:
            cause = self._restore(str(error).splitlines()[0])
            raise _refused(self._restore(self.text), f"cannot be used ({cause})") from None
        values = matrix.to_numpy(dtype=np.float64)
        slices = matrix.model_spec.term_slices.items()
        return [(self._restore(str(term)), values[:, span]) for term, span in slices if str(term) != "1"]

    def _refuse_arithmetic_on_levels(self, placeholder: str, levels: int) -> None:
        """Refuse a polynomial, spline or scaling of a categorical column, which would number its levels alphabetically.

        That is harmless only where every level still gets its own mean.
        """
        for call in re.finditer(rf"(center|scale|poly|bs|cr)\( {placeholder}\b([^()]*)", self.text):
            is_saturated = call[1] == "poly" and re.findall("[0-9]+", call[2]) == [str(levels - 1)]
            if levels > 2 and not is_saturated:
                column = self.columns[placeholder]
                raise InputError(
                    f"The covariates take {call[1]}() of {column!r}, which holds levels and not numbers. Write "
                    f"C({column}), or give its levels as numbers in the table."
                )

    def check_size(self, levels: Mapping[str, int]) -> None:
        """Refuse a formula that expands to too many columns. `levels` has each categorical column's number of them."""
        try:
            tree = ast.parse(self.text.replace(":", "@"), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise _refused(self._restore(self.text), "cannot be used (they are not a formula)") from None
        widths: dict[ast.AST, float] = {}
        constants: dict[ast.AST, float] = {}
        for node in reversed(list(ast.walk(tree))):  # each after its parts
            parts = [part for part in ast.iter_child_nodes(node) if isinstance(part, ast.expr | ast.keyword)]
            if isinstance(node, ast.Call):
                parts = parts[1:]  # the first is the function's name
            if isinstance(node, ast.Constant) or (parts and all(part in constants for part in parts)):
                constants[node] = _value(node, [constants[part] for part in parts])
                if not abs(constants[node]) < 1e100:
                    raise _refused(self._restore(self.text), "hold a number that is too large or undefined")
            widths[node] = max((widths[part] for part in parts), default=1)
            if isinstance(node, ast.Name):
                widths[node] = max(1, levels.get(self.columns.get(node.id, ""), 1))
            elif isinstance(node, ast.BinOp):
                left, right = widths[node.left], widths[node.right]
                crossed = {ast.Mult: left + right + left * right, ast.MatMult: left * right}
                widths[node] = crossed.get(type(node.op), left + right)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("poly", "bs", "cr"):
                widths[node] = max([1, *(constants.get(part, np.inf) for part in parts[1:])])
                if widths[node] > MOST_DEGREE:
                    raise _refused(self._restore(self.text), f"need a degree or df of at most {MOST_DEGREE}")
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "") != "C":
                widths[node] = 1
        if widths[tree] > MOST_MODEL_COLUMNS:
            raise _refused(self._restore(self.text), f"expand to more than {MOST_MODEL_COLUMNS:,} columns")

    def _restore(self, text: str) -> str:
        """Put the columns' names back in place of the placeholders."""
        return re.sub(r"\bv[0-9]+\b", lambda match: self.columns.get(match[0], match[0]), text)


def _value(node: ast.AST, parts: list[float]) -> float:
    """The value of a node whose `parts` are constants. It uses floats, since a power of integers can take for ever."""
    if isinstance(node, ast.Constant):
        return float(min(node.value, 10**101))  # type: ignore[type-var,arg-type]
    operation = _ARITHMETIC.get(type(getattr(node, "op", None)))
    with np.errstate(all="ignore"):
        return float(operation(*parts)) if operation else max(map(abs, parts))


def _refused(text: str, cause: str) -> InputError:
    return InputError(f'The covariates {text!r} {cause}. Write them like "age + C(site) + I(age**2)".')


def parse_formula(text: str, names: Sequence[str], resolve: Callable[[str], str]) -> Formula:
    """Parse `text` over the columns `names`. `resolve` gives the column for a name as typed, or raises."""
    placeholders: dict[str, str] = {}
    pieces: list[str] = []
    untransformed: list[str] = []
    calls: list[bool] = []  # for each open bracket, whether a function opened it
    rest = text.strip().removeprefix("~").strip()
    while rest:
        token = _TOKEN.match(rest)
        quoted = _QUOTED.match(rest)
        typed = leading_name(rest, names)
        if token and typed and len(typed) <= token.end() and (any(calls) or not token["number"]):
            typed = ""  # a function or a constant, not the column that shares its name
        if token and not typed and not quoted:
            pieces.append(_checked(token, calls, text))
            length = token.end()
        else:
            bare = typed or re.split(r"[+*:(),^]", rest)[0]
            if not quoted and not typed and rest[len(bare) :].startswith("(") and not bare.endswith(" "):
                raise _refused(text, f"call {bare}(), which is none of {', '.join(_FUNCTIONS)}")
            column = resolve(next(filter(None, quoted.groups())) if quoted else bare.strip())
            pieces.append(placeholders.setdefault(column, f"v{len(placeholders)}"))
            if not any(calls):
                untransformed.append(column)
            length = quoted.end() if quoted else len(bare)
        rest = rest[length:].lstrip()
    safe = " ".join(pieces) or "1"
    columns = {placeholder: column for column, placeholder in placeholders.items()}
    categorical = frozenset(columns[name] for name in re.findall(r"C\( (v[0-9]+) \)", safe))
    formula = Formula(safe, columns, categorical, tuple(dict.fromkeys(untransformed)))
    formula.check_size({})
    return formula


def leading_name(rest: str, names: Sequence[str], goes_on: str = r"[\w.]| +\w") -> str:
    """The longest of `names` that `rest` starts with, as it is typed there. A name may have spaces and brackets.

    A name does not count if what follows it matches the pattern `goes_on`, and so continues the word.
    """
    folded = rest.lower()
    fits = [
        len(name)
        for name in names
        if name and folded.startswith(name.lower()) and not re.match(goes_on, rest[len(name) :])
    ]
    return rest[: max(fits, default=0)]


def _checked(token: re.Match[str], calls: list[bool], text: str) -> str:
    """Translate a token that is no column for formulaic, and keep the list of open brackets, `calls`, up to date."""
    symbol = token[0]
    if symbol.endswith("("):
        calls.append(bool(token["call"]))
        return f"{token['function'] or ''}("
    if symbol == ")":
        if not calls:
            raise _refused(text, "close a bracket that was not opened")
        calls.pop()
    elif any(calls):
        return "**" if symbol == "^" else symbol
    elif symbol == ",":
        return "+"
    elif symbol not in ("+", "*", ":", "1"):
        # In a formula, age**2 is just age and "- 1" drops the intercept: never what is meant here.
        raise _refused(text, f"use {symbol!r} outside I(...), where it is not arithmetic")
    return symbol
