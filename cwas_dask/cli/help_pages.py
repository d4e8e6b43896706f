"""The subjects under which `--help` and the command reference list commands and options, the common ones first."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

from cwas_dask import catalogue

OWN_OPTIONS = "Options of this command"  # the subject of any option that is not listed below

_SUBJECTS = {
    "Phenotypes": ["--phenotypes", "--test", "--covariates", "--where", "--joint"],
    "Output": ["--out", "--overwrite", "--no-report"],
    OWN_OPTIONS: [],
    "Inference": ["--permutations", "--max-permutations", "--inference", "--random-state"],
    "Thresholds and correction": ["--primary", "--cluster-p", "--cdt", "--each-phenotype"],
    "Nodes and connections": ["--seed", "--seed-mask", "--target-mask", "--connectivity"],
    "Atlases and networks": [
        "--atlas",
        "--atlas-labels",
        "--resolutions",
        "--networks",
        "--network-column",
        "--network-labels",
    ],
    "Effect sizes": ["--cross-validate", "--site"],
    "Reading the phenotype table": ["--id-column", "--session-column", "--missing", "--real"],
    "Exchangeability": ["--strata", "--family", "--zygosity", "--blocks"],
    "Computing": ["--workers", "--memory", "--solver", "--cache", "--no-cache", "--also"],
    "A remote cluster": ["--scheduler", "--tls-ca-file", "--tls-cert", "--tls-key"],
}

# These commands have subjects of their own, which come before the others.
_FIRST_SUBJECTS = {
    "ingest": {
        "Nodes": ["--mask", "--mesh", "--voxel-size", "--mask-threshold", "--resample-mask", "--min-coverage"],
        "Scans": ["--filter", "--sessions", "--exclude", "--regions", "--matrices"],
        "Cleaning": ["--confounds", "--band-pass", "--scrub", "--fwhm", "--tr"],
        "The store": ["--append", "--overwrite", "--tolerance", "--bits"],
    },
    "qc": {"Tables": ["--phenotypes", "--motion", "--site", "--coordinates"]},
    "plan": {
        "The cohort, if there is no store": ["--subjects", "--nodes", "--frames", "--space", "--bits"],
        "The analysis": [
            "--method",
            "--permutations",
            "--components",
            "--inference",
            "--connectivity",
            "--seed-mask",
            "--solver",
        ],
        "Computing and storage": ["--workers", "--memory", "--bandwidth", "--latency", "--out"],
    },
    "parcellate": {
        "From an atlas": ["--atlas", "--atlas-labels"],
        "By BASC": ["--resolutions", "--atoms", "--bootstraps", "--group-bootstraps", "--random-state"],
    },
    "follow-up": {"The seed": ["--result", "--cluster", "--seed-mask", "--connectivity"]},
    "meta": {
        "Combining": ["--method", "--variable", "--primary"],
        "Overlap": ["--dice-threshold", "--dice-variable", "--dice-mask", "--splits", "--random-state"],
    },
}


def commands_by_subject() -> dict[str, list[str]]:
    """The names of all commands, under their headings."""
    return {
        "Try it": ["demo"],
        "Prepare the data": ["ingest", "info", "qc", "parcellate"],
        "Test each voxel, vertex or region": catalogue.methods("nodewise"),
        "Test each link between voxels": catalogue.methods("linkwise"),
        "Test the network of regions": catalogue.methods("regionwise"),
        "Work with results": ["report", "follow-up", "meta"],
        "Plan a study": ["plan", "power"],
    }


def options_by_subject(command: str, parameters: Iterable[Any]) -> dict[str, list[Any]]:
    """The options among a command's parameters, under their headings. A subject without options is left out."""
    unplaced = {parameter.opts[0]: parameter for parameter in parameters if parameter.param_type_name == "option"}
    sections = {}
    for subject, flags in (_FIRST_SUBJECTS.get(command, {}) | _SUBJECTS).items():
        sections[subject] = [unplaced.pop(flag) for flag in flags if flag in unplaced]
    sections[OWN_OPTIONS] = list(unplaced.values())
    return {subject: options for subject, options in sections.items() if options}


def _write_section(formatter: Any, heading: str, rows: Iterable[tuple[str, str] | None]) -> None:
    shown = [row for row in rows if row]
    if shown:
        with formatter.section(heading):
            formatter.write_dl(shown)


class GroupedProgram(TyperGroup):
    """`cwas` itself, whose help lists the commands by subject."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for subject, names in commands_by_subject().items():
            rows = [(name, self.commands[name].get_short_help_str(limit=120)) for name in names]
            _write_section(formatter, subject, rows)


class GroupedCommand(TyperCommand):
    """A command whose help lists its options by subject."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments = [parameter for parameter in self.params if parameter.param_type_name == "argument"]
        sections = {"Arguments": arguments} | options_by_subject(str(self.name), self.params)
        sections["Help"] = [parameter for parameter in self.get_params(ctx) if parameter not in self.params]
        for subject, parameters in sections.items():
            _write_section(formatter, subject, [parameter.get_help_record(ctx) for parameter in parameters])
