"""Exchangeability: which subjects may take each other's place (Winkler et al. 2015).

Subjects are the leaves of a tree. At a free node, branches of the same shape swap whole; at a fixed node,
they keep their places. So families of unequal size need no special case.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cwas_dask.errors import InputError
from cwas_dask.io.storage.location import Location, read_input
from cwas_dask.io.tabular.text import decode

_TWINS = {
    **dict.fromkeys(["mz", "monozygotic", "identical"], "MZ"),
    **dict.fromkeys(["dz", "dizygotic", "notmz", "fraternal"], "DZ"),
    **dict.fromkeys(["", "nottwin", "nontwin", "notwin", "none", "sibling", "sib", "single", "singleton"], ""),
}


@dataclass(frozen=True, eq=False)
class ExchangeTree:
    """A block of subjects and the blocks within it. A leaf is one subject."""

    children: tuple["ExchangeTree", ...] = ()
    free: bool = True  # whether children of the same shape may swap
    label: str = ""  # blocks swap only with those of the same label
    subject: int = -1  # at a leaf, the subject's row in the model

    @cached_property
    def shape(self) -> str:
        """The tree's structure and labels as text. Two blocks can swap if their shapes are equal."""
        shapes = [child.shape for child in self.children]
        if self.free:
            return f"{self.label!r}+({''.join(sorted(shapes))})"
        return f"{self.label!r}-({''.join(shapes)})"

    @cached_property
    def groups(self) -> list[list["ExchangeTree"]]:
        """The children, gathered into those that swap. The order does not depend on that of the table's rows."""
        if not self.free:
            return [[child] for child in self.children]
        by_shape = defaultdict(list)
        for child in sorted(self.children, key=lambda child: min(child.subjects)):
            by_shape[child.shape].append(child)
        return [by_shape[shape] for shape in sorted(by_shape)]

    @cached_property
    def subjects(self) -> list[int]:
        """The subjects at the leaves, group by group. A position in this list is called a place."""
        if not self.children:
            return [self.subject]
        subjects = []
        for group in self.groups:
            for child in group:
                subjects += child.subjects
        return subjects

    @cached_property
    def _subject_array(self) -> np.ndarray:
        return np.array(self.subjects)

    def subjects_among(self, present: np.ndarray) -> np.ndarray:
        """`subjects`, without those for whom `present` (subject,) is false."""
        return np.asarray(self._subject_array[present[self._subject_array]])

    def among(self, present: np.ndarray) -> "ExchangeTree":
        """The tree without the subjects for whom `present` (subject,) is false. The others keep their numbers."""
        children = []
        for child in self.children:
            if child.children:
                pruned = child.among(present)
                if pruned.children:
                    children.append(pruned)
            elif present[child.subject]:
                children.append(child)
        return replace(self, children=tuple(children))

    def shuffled(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Random permutations (draw, place): the subject who takes each place."""
        if not self.children:
            return np.full((draws, 1), self.subject, np.int32)
        parts = []
        for group in self.groups:
            swaps = rng.permuted(np.tile(np.arange(len(group), dtype=np.int32), (draws, 1)), axis=1)
            if group[0].children:
                within_children = np.stack([child.shuffled(rng, draws) for child in group], axis=1)
                parts.append(np.take_along_axis(within_children, swaps[..., None], axis=1).reshape(draws, -1))
            else:
                parts.append(np.array([child.subject for child in group], np.int32)[swaps])
        return np.hstack(parts)

    def keeping_apart(self, labels: Sequence[str] | np.ndarray) -> "ExchangeTree":
        """The same tree, in which only subjects with the same label take each other's place."""
        if not self.children:
            return replace(self, label=self.label + labels[self.subject])
        return replace(self, children=tuple(child.keeping_apart(labels) for child in self.children))

    def independent(self) -> list[list[list[int]]]:
        """The subjects of each unit of each stratum.

        A stratum is one of the highest free blocks. Its branches are the units, whose subjects flip their signs as one.
        """
        if not self.free:
            return [stratum for child in self.children for stratum in child.independent()]
        if not self.children:
            return [[self.subjects]]
        return [[child.subjects for child in self.children]]

    def arrangements(self, values: Sequence[Hashable]) -> tuple[float, int]:
        """The log of the number of distinct ways to shuffle subjects' `values`, and a hash of that set of ways.

        A group of g children contributes the multinomial coefficient g! / Π m!, where each m counts children that
        hold the same values, times the children's own numbers.
        """
        if not self.children:
            return 0.0, hash(repr(values[self.subject]))
        log_count = 0.0
        contents = []
        for group in self.groups:
            log_counts, hashes = zip(*(child.arrangements(values) for child in group), strict=True)
            log_repeats = sum(math.lgamma(repeats + 1) for repeats in Counter(hashes).values())
            log_count += sum(log_counts) + math.lgamma(len(group) + 1) - log_repeats
            contents.append(tuple(sorted(hashes)))
        return log_count, hash(tuple(contents))


def _gather(subjects: Iterable[int], keys: Sequence[Hashable] | np.ndarray) -> dict[Hashable, list[int]]:
    """Group the subjects by their keys."""
    groups = defaultdict(list)
    for subject in subjects:
        groups[keys[subject]].append(subject)
    return groups


def from_columns(
    strata: Sequence[str], families: Sequence[str] | None = None, twins: Sequence[str] | None = None
) -> ExchangeTree:
    """Subjects swap within strata. Families swap whole with others of their make-up, and so do siblings within."""

    def leaves(subjects: Iterable[int]) -> tuple[ExchangeTree, ...]:
        return tuple(ExchangeTree(label=strata[subject], subject=subject) for subject in subjects)

    def family(subjects: list[int]) -> ExchangeTree:
        parts: list[ExchangeTree] = []
        for kind, alike in _gather(subjects, twins or [""] * len(strata)).items():
            if kind and len(alike) > 1:  # a twin whose co-twin is absent is just a sibling
                # More than two could be two pairs, which the columns do not tell apart.
                parts.append(ExchangeTree(leaves(alike), free=len(alike) == 2, label=str(kind)))
            else:
                parts += leaves(alike)
        return ExchangeTree(tuple(parts))

    everyone = range(len(strata))
    if families is None:
        return ExchangeTree(leaves(everyone))
    return ExchangeTree(tuple(family(relatives) for relatives in _gather(everyone, families).values()))


def twin_kinds(levels: Iterable[str], source: str) -> list[str]:
    """Read each level of a zygosity column as "MZ", "DZ", or "" for no twin."""
    keys = [re.sub("[ _-]", "", level) for level in levels]
    unknown = sorted(set(keys) - _TWINS.keys())
    if unknown:
        raise InputError(f"{source}: the zygosity {unknown[0]!r} is unknown. Write MZ, DZ, or NotTwin.")
    return [_TWINS[key] for key in keys]


def read_palm(file: Location, rows: int) -> np.ndarray:
    """A PALM block file as (row, level)."""
    lines = [line.strip(" ,\t") for line in decode(read_input(file), str(file)).split("\n")]
    try:
        table = np.array([re.split(r"[,;\s]+", line) for line in lines if line and line[0] != "/"], float)
    except ValueError:
        table = np.zeros((1, 1))
    if table.ndim != 2 or (table == 0).any() or (table % 1 != 0).any():
        raise InputError(f"{file}: this is not a PALM block file. It needs whole numbers other than 0, and no header.")
    if len(table) != rows:
        raise InputError(
            f"{file}: it has {len(table):,} rows, and the phenotype table {rows:,}. Having no ids, it needs one for "
            "each row of the table, in the same order."
        )
    return table.astype(np.int64)


def from_palm(table: np.ndarray, order: Sequence[int]) -> ExchangeTree:
    """The tree of a PALM block file, where a positive number frees the next column's blocks and a negative fixes them.

    `table` is (subject, level), and `order` lists the subjects as their rows stood in the file.
    """

    def branches(subjects: list[int], level: int) -> tuple[ExchangeTree, ...]:
        if level == table.shape[1]:
            return tuple(ExchangeTree(subject=subject) for subject in subjects)
        groups = sorted(_gather(subjects, table[:, level]).values(), key=lambda group: abs(table[group[0], level]))
        return tuple(
            ExchangeTree(branches(group, level + 1), free=bool(table[group[0], level] > 0)) for group in groups
        )

    return ExchangeTree(branches(list(order), 0), free=False)
