"""A result's findings as data, which the terminal, the notebook and the report each render in their own way."""

from dataclasses import dataclass
from typing import Literal

# The primary correction gives the verdict. A secondary one is shown, but decides nothing.
Role = Literal["primary", "secondary"]


@dataclass(frozen=True)
class Sentence:
    """A line of prose."""

    text: str
    role: Role | None = None  # of the correction that it reports, if any


@dataclass(frozen=True)
class Row:
    """A row of a small table, padded so that its columns line up in a fixed-width font."""

    text: str
    role: Role | None = None  # of the correction that it reports, if any

    def __str__(self) -> str:
        """Indented, and followed by its role."""
        if self.role is None:
            return f"  {self.text}"
        return f"  {self.text}  {self.role}"


Detail = Sentence | Row


@dataclass(frozen=True)
class Verdict:
    """The answer to the study's question, which rests on a single test or correction, and the details behind it."""

    text: str
    significant: bool | None  # None where nothing was judged, as in a descriptive or uncorrected result
    details: tuple[Detail, ...] = ()
    phenotype: str | None = None  # named only where there are several, each with a verdict
    introduces_rows: bool = False  # whether the first details list what `text` counts; `text` then has no full stop

    def headline(self, *, above_details: bool) -> str:
        """The text after its phenotype's name. Above the rows that it introduces, it ends in a colon."""
        line = self.text if self.phenotype is None else f"{self.phenotype}: {self.text}"
        if self.introduces_rows:
            line += ":" if above_details else "."
        return line


@dataclass(frozen=True)
class Findings:
    """One verdict or more, and then remarks on the result as a whole."""

    verdicts: tuple[Verdict, ...]
    remarks: tuple[Detail, ...] = ()

    def with_remarks(self, *remarks: Detail) -> "Findings":
        return Findings(self.verdicts, self.remarks + remarks)

    def in_order(self) -> list[Verdict | Detail]:
        """Each verdict followed by its details, and then the remarks."""
        items: list[Verdict | Detail] = []
        for verdict in self.verdicts:
            items += [verdict, *verdict.details]
        return [*items, *self.remarks]

    @property
    def has_secondary(self) -> bool:
        """Whether any detail reports a secondary correction."""
        return any(not isinstance(item, Verdict) and item.role == "secondary" for item in self.in_order())


def plain_line(item: Verdict | Detail) -> str:
    """A verdict or a detail as a terminal shows it."""
    if isinstance(item, Verdict):
        return item.headline(above_details=True)
    if isinstance(item, Row):
        return str(item)
    return item.text
