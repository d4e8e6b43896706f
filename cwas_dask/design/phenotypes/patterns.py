"""`--test` as a pattern such as ``"y*"``, or as a file of names."""

import os
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from fnmatch import fnmatchcase

from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location, Pathlike, read_input
from cwas_dask.io.tabular.tables import Table
from cwas_dask.io.tabular.text import decode, fold, tidy

_NOT_IN_TABLES = ("session", "frames", "temporal_dof", "mean_fd", "coverage", "noise", "likeness")


def _matches(text: str, table: Table) -> list[str]:
    """The columns that a pattern matches. Letter case is ignored if none matches otherwise."""
    names = [name for name in dict.fromkeys(table.header) if name]
    exact = [name for name in names if fnmatchcase(name, text)]
    return exact or [name for name in names if fnmatchcase(fold(name), fold(text))]


def _refuse_a_product(text: str, table: Table) -> None:
    """Refuse a*b if both are columns. A formula would cross them, and a pattern would match a third, such as a_b."""
    if "*" not in text:
        return
    columns = {fold(name) for name in table.header if name}.union(_NOT_IN_TABLES)
    factors = [factor.strip() for factor in re.split(r"[*:]", text)]
    if all(fold(re.sub(r"^C\((.+)\)$", r"\1", factor).strip("`")) in columns for factor in factors):
        raise InputError(
            f"{table.name}: {text!r} could be an interaction, or a pattern in which * stands for any characters. "
            f'Write an interaction as "a:b", here "{":".join(factors)}"; its main effects join the covariates. To test '
            "the columns that the pattern matches, name them."
        )


def _file(given: Pathlike, table: Table) -> Location | None:
    """The file of names that `given` refers to, or None if it is a column, a term or a pattern."""
    if isinstance(given, os.PathLike):
        return Location.of(given)
    if table.find(given):
        return None
    if given.startswith("@") or "://" in given or given.endswith(".txt") or os.path.isfile(given):
        return Location.of(given.removeprefix("@"))
    return None


def _entries(typed: Sequence[Pathlike], table: Table) -> Iterator[tuple[str, bool]]:
    """Each name, term or pattern, and whether a file listed it."""
    for given in typed:
        file = _file(given, table)
        if file:
            lines = map(tidy, decode(read_input(file), str(file)).split("\n"))
            yield from ((line, True) for line in lines if line and (line[0] != "#" or line in table.header))
        else:
            text = str(given)
            yield from ((part, False) for part in ([text] if table.find(text) else text.split(",")))


def expand_tests(typed: Sequence[Pathlike], table: Table, in_use: Collection[str]) -> tuple[list[str], dict[str, str]]:
    """What to test, and why each of the other columns that were matched or listed is not.

    `in_use` holds the columns that have another part in the design. Whatever was typed in full is passed on as it is.
    """
    entries = list(_entries(typed, table))
    counts = Counter(table.header)
    tests: list[str] = []
    passed_over: dict[str, str] = {}
    seen = {table.find(text) for text, listed in entries if not listed}
    for text, listed in entries:
        known = text if text in counts else table.find(text)
        wrapped = None if known else re.fullmatch(r"C\((.+)\)", text.strip())
        bare = wrapped[1] if wrapped else text.strip()
        known = known or table.find(bare)
        if not listed and (known or not re.search(r"[*?[]", bare)):
            tests.append(text)
            continue
        if not known:
            _refuse_a_product(text, table)
        names = [known] if known else _matches(bare, table)
        if not names and not listed:
            if ":" in bare:  # a term, whose columns have such characters in their names
                tests.append(text)
                continue
            raise InputError(
                f"{table.name}: no column matches {text!r}. In a pattern, * stands for any characters and ? for one; "
                'write an interaction as "a:b".'
            )
        if not names:
            passed_over[text] = "not in the table"
        for name in names:
            if name in seen:
                continue
            seen.add(name)
            if counts[name] > 1:
                passed_over[name] = "several columns have this name"
            elif name in in_use:
                passed_over[name] = "in use as the id, a covariate or a grouping"
            else:
                tests.append(f"C({name})" if wrapped else name)
    return tests, passed_over
