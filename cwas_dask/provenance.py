"""The fields of a result's provenance: the record of what was analysed, and how.

It is stored as JSON in the result's attribute ``provenance``, and its fields are repeated in ``provenance.json``.
Which fields a result has depends on its method, its design and the release that wrote it, so look for a field before
using it. A stored field keeps its name and its meaning in every later release.
"""

from typing import Any, NotRequired, TypedDict


class TermRecord(TypedDict, total=False):
    """How one term of the design was read."""

    name: str  # as the user wrote it
    role: str  # "tested" or "covariate"; the parts of an interaction have none
    type: str  # "number", "levels", "measure" (from the scans), "interaction" or "transformation"
    levels: list[str]  # the first few, without any that too few subjects have
    level_count: int  # of all the levels
    reference: str  # the level that the others are compared with
    compared: str  # the level that is higher where the effect is positive, if there is only one
    parts: list["TermRecord"]  # the columns of an interaction


class Sample(TypedDict):
    """Who was analysed. Each list of figures has an item for each of `groups`, and then one for everybody.

    An item is None where it would tell of too few subjects.
    """

    by: str | None  # the tested column whose levels are the groups
    groups: list[str]
    subjects: list[int]
    scans: list[int]
    counts: dict[str, dict[str, list[int | None]]]  # subjects, by column and then by level
    means: dict[str, list[list[float] | None]]  # the mean and standard deviation over scans, by column
    quality: dict[str, list[list[float] | None]]  # the same, by measure of the scans' quality


class VisitsRecord(TypedDict):
    """How repeated visits were analysed."""

    kind: str  # "between subjects" or "within subjects"
    scans: int  # how many were analysed
    changing: list[str]  # the tested columns that change between a subject's visits


class InferenceRecord(TypedDict):
    """The inference rule that each phenotype got, and why."""

    asked: str  # "auto", "permutation" or "robust"
    used: dict[str, str]  # "permutation" or "robust", by phenotype
    noise_p: dict[str, float]  # the noise check's p-value, for each phenotype that subjects' noise goes with
    notes: NotRequired[list[str]]  # warnings about the rule, which the report puts first


class CohortRecord(TypedDict):
    """The store that was read."""

    store: str  # its location
    key: str  # a digest of its scans and settings
    settings: dict[str, Any]  # how it was ingested, such as "fwhm" and "band_pass"
    min_coverage: float  # the share of subjects in which a node had to be present
    subjects: int  # in the store, whether analysed or not
    nodes: int  # those that were kept
    nodes_dropped: int
    subjects_costing_most_nodes: dict[str, int]  # how many nodes each of them lacks


class CorrectionRecord(TypedDict, total=False):
    """What `correct` did."""

    across_phenotypes: bool  # whether the phenotypes were one family of tests
    cluster_p: float  # the uncorrected p at which clusters formed, if the result had draws
    primary: str | None  # the correction that gives the verdict, as a key of `CORRECTIONS`
    nodes: int  # how many were corrected together
    phenotypes: int  # how many the result held when it was corrected


class SelectionRecord(TypedDict, total=False):
    """How much of an analysis is left in a selection from its result."""

    nodes: int  # how many the selection holds
    nodes_analysed: int
    phenotypes: int  # how many the selection holds
    phenotypes_analysed: list[str]


class NetworksRecord(TypedDict):
    """The networks that were tested as wholes."""

    source: str  # the file or table that defined them
    unit: str  # what a network is made of, as a singular noun
    outside: int  # how many of those are in no network


class AtlasRecord(TypedDict):
    """One parcellation, as it was applied to the cohort."""

    atlas: str  # its source
    parcels: int  # how many have a node in the cohort
    nodes_outside: int  # how many nodes are in no parcel
    coverage: dict[str, float]  # the share of each parcel that the cohort covers, by name
    labels: NotRequired[list[int] | None]  # the parcels' numbers, if the atlas is an image
    joined_by: NotRequired[str]  # how its rows were matched to regions, in a sentence


class RandomFieldRecord(TypedDict):
    """The smoothness and peak thresholds of one BWAS contrast."""

    fwhm_mm: float
    fwhm_voxels: float
    peak_thresholds: dict[str, float]  # the |z| that is significant at FWE 0.05, by the bound that gives it
    peak_method: str  # the bound with the lowest threshold


class SiteRecord(TypedDict):
    """One of the results that a meta-analysis combined."""

    result: str  # its folder, or its place in the list
    key: str
    subjects: int


class Provenance(TypedDict, total=False):
    """Everything that a result records about its analysis."""

    # The design.
    table: str  # where the phenotypes came from
    id_column: str
    test: str | list[str]  # the tested phenotype, or several
    covariates: str  # a formula; "" or "1" if there are none
    terms: list[TermRecord]  # the tested terms, and then the covariates
    where: str  # the condition that chose a subset
    exchangeability: dict[str, str]  # the column or file for each of "strata", "family", "zygosity" and "blocks"
    visits: VisitsRecord  # only where subjects have several scans that were kept apart

    # The subjects.
    subjects_used: list[str]
    scans_used: list[str]  # only with `visits`
    subjects_dropped: dict[str, str]  # the reason, by subject; with `visits`, by scan
    subjects: int  # how many, for a meta-analysis or a parcellation
    sample: Sample

    # The rules that matched the inputs to each other, each in a sentence.
    ids_joined_by: str
    visits_joined_by: str
    regions_joined_by: str

    # The data.
    cohort: CohortRecord
    baseline: CohortRecord  # the cohort that was subtracted from it
    distances: str  # the table that MDMR read in place of a cohort
    regions: list[str]  # every region of the store, even those dropped at ingest
    atlases: list[AtlasRecord]  # one for each resolution
    networks: NetworksRecord

    # The test.
    options: dict[str, Any]  # the method's own, by keyword; most have "permutations", "seeds" and "targets"
    random_state: int
    inference_rule: InferenceRecord
    correction: CorrectionRecord
    selection: SelectionRecord
    warnings: list[str]  # all that were given while the result was made

    # BWAS.
    links: int  # how many were tested
    inference: dict[str, RandomFieldRecord]  # for each phenotype in turn, under the name of its contrast

    # PheWAS.
    skipped: dict[str, str]  # why a column was not tested, by column

    # Meta-analysis.
    sites: list[SiteRecord]
    nodes: int  # how many were tested at every site
    phenotypes: list[str]  # if there are several

    # Follow-up.
    contrasts: list[str]  # what a positive effect means, for each map
    note: str  # the caution that the maps are descriptive


def tested_phenotypes(record: Provenance) -> list[str]:
    """The names in ``test``, as a list even if there is only one."""
    tested = record.get("test", [])
    return [tested] if isinstance(tested, str) else list(tested)


def subject_count(record: Provenance) -> int:
    """How many subjects were analysed."""
    return record.get("subjects") or len(record["subjects_used"])
