"""An output folder as a BIDS derivative: its description, and the main maps under BIDS-style names with sidecars."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import xarray as xr

from cwas_dask.catalogue import kind_of
from cwas_dask.errors import listing
from cwas_dask.output.folder import DESCRIPTION, GROUP, IGNORED, json_bytes
from cwas_dask.provenance import subject_count, tested_phenotypes
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.primary import CORRECTIONS, corrections_of, primary_of, was_chosen
from cwas_dask.results.schema.registry import TABLE, node_variable
from cwas_dask.results.schema.variable import BidsName, ResultVariable
from cwas_dask.results.selected import as_selected
from cwas_dask.version import __version__

_BIDS_VERSION = "1.11.0"
_LONGEST_LABEL = 40
_MOST_NUMBERED = 10  # of a series of maps, such as BWAS's clusters
_STANDARD = (DESCRIPTION, "README*", "CHANGES", "LICENSE*", "CITATION.cff", "participants.*", "sub-*/")
_SIDE = re.compile(r"^\.([LR]|[lr]h)(?=\.)")

# pybids reads this file by itself. Without it, maps that differ only in these entities get each other's sidecars.
_PYBIDS = f"{GROUP}/layout_config.json"
_ENTITIES = {"contrast": "contrast", "stat": "stat", "parcels": "scale"}  # by their names in a query


@dataclass(frozen=True, eq=False)
class Map:
    """An encoded map, or a table of regions."""

    variable: str
    place: Mapping[str, Any]  # its phenotype, contrast and resolution, as far as the result names them
    stem: str | None  # of its plain name, if it has one
    files: Mapping[str, bytes]  # by what follows the stem, as in ".L.func.gii"


def _camel_case(text: str) -> str:
    """The ASCII letters and digits of a text, without accents, and with a capital to begin each later word."""
    letters = "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
    first, *rest = re.findall("[A-Za-z0-9]+", letters) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:_LONGEST_LABEL]


def bids_labels(names: Iterable[str]) -> dict[str, str]:
    """Users' names as ASCII letters and digits, distinct even where case is ignored."""
    labels = {name: _camel_case(name) or "phenotype" for name in names}
    taken = Counter(label.casefold() for label in labels.values())
    for number, (name, label) in enumerate(labels.items(), 1):
        if taken[label.casefold()] > 1:
            label += f"N{number}"
            while taken[label.casefold()]:
                label += "x"
            labels[name] = label
            taken[label.casefold()] = 1
    return labels


class Derivative:
    """The BIDS files of one result. Their names need none of its values."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = as_selected(result)
        self._kind = kind_of(self._result)
        self._record = provenance_of(self._result)
        tested = self._record.get("test")
        self._only_phenotype = tested if isinstance(tested, str) else None
        self._labels = bids_labels(self._contrast_names())
        self._corrections = {correction.variable for correction in corrections_of(self._result).values()}
        # A result of regions holds the spatial corrections too, but they mean nothing there.
        self._meaningless = {correction.variable for correction in CORRECTIONS.values()} - self._corrections

    def names(self, maps: Iterable[Map]) -> list[str]:
        """The names of the `files`."""
        names = [DESCRIPTION, IGNORED, _PYBIDS]
        for image in maps:
            names += self._copies(image)
        return names

    def files(self, maps: Iterable[Map]) -> Iterator[tuple[str, bytes]]:
        """The name and the contents of each file."""
        yield DESCRIPTION, json_bytes(self._dataset_description())
        yield IGNORED, "".join(["/*\n", *(f"!/{pattern}\n" for pattern in _STANDARD)]).encode()
        entities = [
            {"name": name, "pattern": rf"[_/\\]{key}-([a-zA-Z0-9]+)_[^/\\]*$"} for name, key in _ENTITIES.items()
        ]
        yield _PYBIDS, json_bytes({"name": "cwas_dask", "entities": entities})
        written: set[str] = set()  # a map that the phenotypes share comes up once for each
        for image in maps:
            for name, data in self._copies(image).items():
                if name not in written:
                    written.add(name)
                    yield name, json_bytes(self._sidecar(image)) if data is None else data

    def _contrast_names(self) -> list[str]:
        """What the entity ``contrast`` stands for: a follow-up's contrasts, or else the phenotypes."""
        for dim in ("contrast", "phenotype"):
            if dim in self._result.coords:
                return [str(name) for name in self._result[dim].values.ravel()]
        return [self._only_phenotype] if self._only_phenotype else []

    def _main_variable(self, name: str) -> ResultVariable | None:
        """The registry's row for a map, with the BIDS name that it has here. None if it is not a main map."""
        if name in self._meaningless:
            return None
        series, _, number = name.partition("-")
        variable = node_variable(series, self._kind.variables)
        if name == "statistic" and variable.bids is None:  # each method has its own, which its report class names
            statistic = self._kind.statistic
            bids = BidsName(_camel_case(statistic.removesuffix(" statistic")))
            return replace(variable, meaning=f"The {statistic}; larger is more extreme.", bids=bids)
        if variable.bids is None:
            return None
        if not number:
            return variable
        if number.isdecimal() and int(number) <= _MOST_NUMBERED:
            return replace(variable, bids=replace(variable.bids, desc=variable.bids.desc + number))
        return None

    def _copies(self, image: Map) -> dict[str, bytes | None]:
        """A map's files by their BIDS names, and None for its sidecar, which serves both hemispheres."""
        variable = self._main_variable(image.variable)
        if variable is None or variable.bids is None:
            return {}
        tested = image.place.get("contrast", image.place.get("phenotype", self._only_phenotype))
        entities = {
            "scale": image.place.get("resolution"),
            "contrast": None if variable.shared or tested is None else self._label(str(tested)),
            "stat": variable.bids.stat,
            "desc": variable.bids.desc,
        }
        stem = "".join(f"{key}-{label}_" for key, label in entities.items() if label) + variable.bids.suffix
        copies: dict[str, bytes | None] = {f"{GROUP}/{stem}.json": None}
        for ending, data in image.files.items():
            side = _SIDE.match(ending)
            hemisphere = f"hemi-{side[1][0].upper()}_" if side else ""
            copies[f"{GROUP}/{hemisphere}{stem}{_SIDE.sub('', ending)}"] = data
        return copies

    def _label(self, name: str) -> str:
        """A selection from a result may keep tables that name phenotypes which its coordinates do not."""
        return self._labels.get(name) or bids_labels([*self._labels, name])[name]

    def _dataset_description(self) -> dict[str, Any]:
        name = self._kind.title
        if tested := tested_phenotypes(self._record):
            name += f" of {listing(tested, 3)}"
        return {
            "Name": name,
            "BIDSVersion": _BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "cwas_dask", "Version": __version__, "Description": self._method_description}],
        }

    @cached_property
    def _method_description(self) -> str:
        return str(self._kind.described(self._result))

    def _sidecar(self, image: Map) -> dict[str, Any]:
        """It has only chosen fields of the provenance, since the rest has paths and subjects' ids."""
        variable = self._main_variable(image.variable)
        assert variable
        fields = {
            "Description": _description(variable),
            "Variable": image.variable if image.variable in self._result else None,
            "Method": self._kind.title,
            "MethodDescription": self._method_description,
            "NumberOfParcels": image.place.get("resolution"),
        }
        if not variable.shared:
            fields |= self._test_fields(image.place)
        fields["Note"] = self._result.attrs.get("note")
        fields |= self._correction_fields(variable)
        if image.variable == TABLE:
            for name, array in self._result.items():
                column = self._main_variable(str(name)) if "node" in array.dims else None
                if column:
                    fields[str(name)] = _known({"Description": _description(column)} | self._correction_fields(column))
        return _known(fields)

    def _test_fields(self, place: Mapping[str, Any]) -> dict[str, Any]:
        record = self._record
        options = record.get("options", {})
        phenotype = place.get("phenotype", self._only_phenotype)
        rule = "permutation"  # version 0.1.0 had no other, and records none
        if "inference_rule" in record:
            rule = record["inference_rule"]["used"].get(phenotype, rule)
        has_draws = "permutations" in options or "max_permutations" in options
        subjects = subject_count(record)
        if self._kind.many_phenotypes and "n" in self._result:  # each is tested in those who have it
            counts = self._result.n
            subjects = int(counts.sel(phenotype=phenotype) if counts.ndim else counts)
        return {
            "Phenotype": phenotype,
            "Contrast": place.get("contrast"),
            "Covariates": record.get("covariates"),
            "NumberOfSubjects": subjects,
            "NumberOfScans": record["visits"]["scans"] if "visits" in record else None,
            "NumberOfPermutations": options.get("permutations"),
            "MaximumPermutations": options.get("max_permutations"),
            "InferenceRule": rule if has_draws else None,
        }

    def _correction_fields(self, variable: ResultVariable) -> dict[str, Any]:
        result = self._result
        correction = self._record.get("correction", {})
        fields: dict[str, Any] = {"ClusterFormingP": correction.get("cluster_p") if variable.of_clusters else None}
        if not variable.correction:
            return fields
        # Where the p-values are of connections, no map gives the verdict.
        primary = primary_of(result) if "p" not in result or "node" in result.p.dims else None
        fields |= {
            "Correction": variable.correction,
            "IsPrimaryCorrection": primary is not None and primary.variable == variable.name,
            "PrimaryCorrection": primary.label if primary else None,
        }
        if primary and not self._kind.corrected and not was_chosen(result):
            fields["Note"] = "No correction was chosen for this result, so the primary one is the default."
        had_several = "phenotype" in result.dims or "phenotypes" in self._record.get("selection", {})
        if variable.correction != "none" and had_several:
            across = correction.get("across_phenotypes", True) and correction.get("phenotypes") != 1
            fields["CorrectedAcrossPhenotypes"] = across and variable.name in self._corrections
        return fields


def _description(variable: ResultVariable) -> str:
    if variable.background:
        return f"{variable.meaning} It is {variable.background:g} where no node was tested."
    return variable.meaning


def _known(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
