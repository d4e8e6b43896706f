"""Values that a long table gives at one visit, and that hold for all of a person's visits."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from cwas_dask.design.phenotypes.codes import Codes
from cwas_dask.design.phenotypes.columns import read_quietly
from cwas_dask.errors import InputError, listing, warn
from cwas_dask.io.tabular.tables import Table

logger = logging.getLogger("cwas_dask")

FILL_MEND = (
    "If it holds for all of a subject's visits, write it in each of their rows, or move it to a table with a row per "
    "subject and no session column, and give that as another --phenotypes."
)
# Names are compared whole, as lower-case words: sex_hormone and group_therapy_hours can vary.
_FIXED = re.compile(
    r"(demo |pt|subject |participant |child |rel |biological |bio )?"
    r"(sex( at birth)?|gender|female|male|race( ethnicity)?|ethnicity|ancestry|handedness|zygosity|family|genotype|"
    r"apoe ?e?4?|birth ?(year|date|weight)|(year|date) of birth|dob|yob)( id| code| v2)?"
    r"|(baseline|bl) .+|.+ (baseline|bl)|age (at|of) (onset|enrol+ment|entry)"
)
_SELDOM_CHANGING = re.compile(
    r"(study |treatment |research |diagnostic |dx |randomi[sz]ed |randomi[sz]ation )?"
    r"(group|grp|arm|cohort|allocation|randomi[sz]ation|diagnosis|dx|patient|site|cent(re|er))( id| code| name)?( l)?"
)
_BY_CHANCE = 0.001  # repeated values are evidence if they would agree less often than this between two people
_FEWEST_REPEATED = 5


@dataclass(frozen=True, eq=False)
class Carried:
    """A table in which values were carried between visits, and what was found of each column."""

    table: Table  # with the gaps filled
    fixed: frozenset[str]  # the columns in which a person's one value serves all their visits
    by_name: tuple[str, ...]  # of those, the ones that cannot vary
    assumed: tuple[str, ...]  # and the ones that seldom do, or are not seen to
    filled_rows: dict[str, set[int]]
    given_once: frozenset[str]  # columns that could vary, and that nobody has at two visits
    changing: frozenset[str]  # columns in which somebody has two values

    def announce(self, rows: Collection[int], borrowed: bool) -> list[str]:
        """Say which columns were carried into these rows, or to scans that have none, and return them."""

        def used(names: Sequence[str]) -> list[str]:
            return [name for name in names if borrowed or not self.filled_rows[name].isdisjoint(rows)]

        sure = used(self.by_name)
        assumed = used(self.assumed)
        serves = "a subject's one value serves the visits that lack it"
        if sure:
            logger.info(f"In {listing(map(repr, sure), 5)}, {serves}.")
        if assumed:
            warn(
                f"{self.table.name}: in {listing(map(repr, assumed), 5)}, {serves}, since nobody has two different "
                "ones. If it can change, give it at each visit, or choose one visit with --where."
            )
        return sure + assumed


def carry(
    table: Table, names: Sequence[str], people: Mapping[str, list[int]], codes: Codes, kinship: Collection[str]
) -> Carried:
    """Fill the gaps in these columns where a person's value cannot vary.

    `people` has each person's rows, and `kinship` names the columns of family and zygosity.
    """
    rows = [row for person_rows in people.values() for row in person_rows]
    filled: dict[str, list[str]] = {}
    filled_rows: dict[str, set[int]] = {}
    by_name = []
    assumed = []
    given_once = set()
    changing = set()
    for name in dict.fromkeys(names):
        if name not in table.header or name in table.per_person or not rows:
            continue
        try:
            column, _ = read_quietly(table, name, rows, True, codes)
        except InputError:  # it is raised again, with its lines, if the column is read for the model
            continue
        level = {row: column.values[index] for index, row in enumerate(rows) if index not in column.missing}
        known = {person: [row for row in person_rows if row in level] for person, person_rows in people.items()}
        if any(len({level[row] for row in known_rows}) > 1 for known_rows in known.values()):
            changing.add(name)
            continue
        repeated = [level[known_rows[0]] for known_rows in known.values() if len(known_rows) > 1]
        words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).lower().strip()
        if name in kinship or _FIXED.fullmatch(words):
            by_name.append(name)
        elif _SELDOM_CHANGING.fullmatch(words) or _agree_beyond_chance(repeated):
            assumed.append(name)
        else:
            if not repeated:
                given_once.add(name)
            continue
        cells, filled_rows[name] = list(table.cells(name)), set()
        for person, person_rows in people.items():
            for row in person_rows:
                if known[person] and row not in level:
                    cells[row] = cells[known[person][0]]
                    filled_rows[name].add(row)
        if filled_rows[name]:
            filled[name] = cells
    return Carried(
        replace(table, filled=filled) if filled else table,
        frozenset([*by_name, *assumed, *table.per_person]),
        tuple(by_name),
        tuple(assumed),
        filled_rows,
        frozenset(given_once),
        frozenset(changing),
    )


def _agree_beyond_chance(values: Sequence[str]) -> bool:
    """Whether people's visits agree too often for chance. `values` has one for each person whose visits agree.

    A rare event's zeros agree by chance, and show nothing.
    """
    if len(values) < _FEWEST_REPEATED:
        return False
    two_agree = sum((count / len(values)) ** 2 for count in Counter(values).values())
    return two_agree ** len(values) < _BY_CHANCE
