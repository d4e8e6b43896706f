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
from cwas_dask.results.attributes import provenance_of
from cwas_dask.results.primary import CORRECTIONS, corrections_of, primary_of, was_chosen
from cwas_dask.results.selected import as_selected
from cwas_dask.version import __version__

MASK, TABLE = "tested", "regions"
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


@dataclass(frozen=True)
class _Meaning:
    text: str
    stat: str = ""
    desc: str = ""
    suffix: str = "statmap"
    correction: str = ""
    shared: bool = False  # whether it is the same for every phenotype


def _p(text: str, desc: str, correction: str) -> _Meaning:
    return _Meaning(f"{text} It is 1 where no node was tested.", "p", desc, correction=correction)


def _corrected(name: str, by: str, desc: str) -> dict[str, _Meaning]:
    return {CORRECTIONS[name].variable: _p(f"The p-value, corrected by {by}.", desc, CORRECTIONS[name].label)}


_EDGES = "The tests are of connections, and are in edges.tsv."
_FDR = "Benjamini and Hochberg's false discovery rate"
_WHOLE = "It speaks for the whole cluster, not for each node in it"
# No name may have all the entities of another with its suffix, or it would inherit that one's sidecar.
_MEANINGS = {
    "p": _p("The p-value, not corrected for testing many nodes.", "uncorrected", "none"),
    **_corrected("fdr", _FDR, "fdr"),
    **_corrected("bonferroni", "Bonferroni's bound", "bonferroni"),
    **_corrected("peak", "each draw's largest statistic", "fwePeak"),
    **_corrected("cluster", f"each draw's largest cluster size. {_WHOLE}", "fweCluster"),
    **_corrected("mass", f"each draw's largest cluster mass. {_WHOLE}", "fweMass"),
    **_corrected("tfce", "each draw's largest threshold-free cluster enhancement score", "fweTfce"),
    "p_fdr_within": _p(
        f"The p-value, corrected by {_FDR} within this phenotype.", "fdrWithin", "FDR, within phenotype"
    ),
    "r2": _Meaning("The share of variance explained, in the subjects that were fitted.", "rsquared"),
    "r_cv": _Meaning(
        "The correlation of the phenotype with its prediction in held-out subjects.", "r", "crossValidated"
    ),
    "cluster": _Meaning("Each cluster's number in clusters.tsv, significant or not.", desc="clusters", suffix="dseg"),
    MASK: _Meaning("1 at each node that the result holds.", desc="analysis", suffix="mask", shared=True),
    TABLE: _Meaning("A row for each region, and a column for each of its values.", desc="regions"),
    "ma": _Meaning("The number of a node's links past the 5% peak threshold. It is descriptive.", "ma"),
    "socs": _Meaning("The sum of z² over a node's links past the 5% peak threshold. It is descriptive.", "socs"),
    "gtfce": _Meaning("The threshold-free enhancement of a node's links. It is descriptive.", "gtfce"),
    "fc_cluster": _Meaning(
        "A significant cluster of fc_clusters.tsv: 1 at one end, 2 at the other, 3 at both.", "", "fcCluster", "dseg"
    ),
    "parcel": _Meaning("Each node's parcel, from 1; 0 for none.", desc="parcels", suffix="dseg", shared=True),
    "stability": _Meaning("Each node's stability in its parcel.", "stability"),
    "degree": _Meaning(f"The number of a parcel's connections that the method picked out. {_EDGES}", "degree"),
    "discovery_rate": _Meaning(f"The share of a parcel's connections that pass the FDR. {_EDGES}", "discoveryRate"),
    "seed": _Meaning("1 in the seed of the seed maps.", desc="seed", suffix="mask"),
    "seed_t": _Meaning(f"The t of each parcel's connection with the seed. {_EDGES}", "t", "seed"),
    "seed_F": _Meaning(f"The F of each parcel's connection with the seed. {_EDGES}", "F", "seed"),
    "p_fdr_seed": _p(f"The p of each parcel's connection with the seed, corrected by {_FDR}.", "fdrSeed", "FDR"),
    "effect": _Meaning("The change in connectivity with the seed, for this contrast.", "effect", "descriptive"),
    "t": _Meaning("The t of each node's connection with the seed.", "t", "descriptive"),
}


def _camel(text: str) -> str:
    letters = "".join(each for each in unicodedata.normalize("NFKD", text) if not unicodedata.combining(each))
    first, *rest = re.findall("[A-Za-z0-9]+", letters) or [""]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:_LONGEST_LABEL]


def bids_labels(names: Iterable[str]) -> dict[str, str]:
    """Users' names as ASCII letters and digits, distinct even where case is ignored."""
    labels = {name: _camel(name) or "phenotype" for name in names}
    taken = Counter(label.casefold() for label in labels.values())
    for at, (name, label) in enumerate(labels.items(), 1):
        if taken[label.casefold()] > 1:
            label += f"N{at}"
            while taken[label.casefold()]:
                label += "x"
            labels[name], taken[label.casefold()] = label, 1
    return labels


class Derivative:
    """The BIDS files of one result. Their names need none of its values."""

    def __init__(self, result: xr.Dataset) -> None:
        result = as_selected(result)
        self._result, self._kind, self._record = result, kind_of(result), provenance_of(result)
        self._only = tested if isinstance(tested := self._record.get("test"), str) else None
        named = next((result[dim].values.ravel() for dim in ("contrast", "phenotype") if dim in result.coords), None)
        self._labels = bids_labels(map(str, filter(None, [self._only]) if named is None else named))
        what = self._kind.statistic
        stat = _camel(what.removesuffix(" statistic"))
        self._meanings = _MEANINGS | {"statistic": _Meaning(f"The {what}; larger is more extreme.", stat)}
        self._corrections = {each.variable for each in corrections_of(result).values()}
        self._void = {each.variable for each in CORRECTIONS.values()} - self._corrections

    def names(self, maps: Iterable[Map]) -> list[str]:
        copies = [name for each in maps for name in self._copies(each)]
        return [DESCRIPTION, IGNORED, _PYBIDS, *copies]

    def files(self, maps: Iterable[Map]) -> Iterator[tuple[str, bytes]]:
        yield DESCRIPTION, json_bytes(self._description())
        yield IGNORED, "".join(["/*\n", *(f"!/{pattern}\n" for pattern in _STANDARD)]).encode()
        entities = [
            {"name": name, "pattern": rf"[_/\\]{key}-([a-zA-Z0-9]+)_[^/\\]*$"} for name, key in _ENTITIES.items()
        ]
        yield _PYBIDS, json_bytes({"name": "cwas_dask", "entities": entities})
        done: set[str] = set()
        for each in maps:
            for name, data in self._copies(each).items():
                if name not in done:
                    done.add(name)
                    yield name, json_bytes(self._sidecar(each)) if data is None else data

    def _meaning(self, variable: str) -> _Meaning | None:
        """None for a map that is not a main one."""
        series, _, number = variable.partition("-")
        meaning = None if variable in self._void else self._meanings.get(series)
        if meaning and number:
            is_leading = number.isdecimal() and int(number) <= _MOST_NUMBERED
            return replace(meaning, desc=meaning.desc + number) if is_leading else None
        return meaning

    def _copies(self, one: Map) -> dict[str, bytes | None]:
        """By name, a map's files, and None for its sidecar, which serves both hemispheres."""
        if not (meaning := self._meaning(one.variable)):
            return {}
        tested = one.place.get("contrast", one.place.get("phenotype", self._only))
        entities = {
            "scale": one.place.get("resolution"),
            "contrast": None if meaning.shared or tested is None else self._label(str(tested)),
            "stat": meaning.stat,
            "desc": meaning.desc,
        }
        stem = "".join(f"{key}-{label}_" for key, label in entities.items() if label) + meaning.suffix
        copies: dict[str, bytes | None] = {f"{GROUP}/{stem}.json": None}
        for ending, data in one.files.items():
            hemisphere = f"hemi-{side[1][0].upper()}_" if (side := _SIDE.match(ending)) else ""
            copies[f"{GROUP}/{hemisphere}{stem}{_SIDE.sub('', ending)}"] = data
        return copies

    def _label(self, name: str) -> str:
        """A selection from a result may keep tables that name phenotypes which its coordinates do not."""
        return self._labels.get(name) or bids_labels([*self._labels, name])[name]

    def _description(self) -> dict[str, Any]:
        tested = self._record.get("test", [])
        of = f" of {listing([tested] if isinstance(tested, str) else tested, 3)}" if tested else ""
        return {
            "Name": self._kind.title + of,
            "BIDSVersion": _BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "cwas_dask", "Version": __version__, "Description": self._method}],
        }

    @cached_property
    def _method(self) -> str:
        return str(self._kind.described(self._result))

    def _sidecar(self, one: Map) -> dict[str, Any]:
        """Only chosen fields of the provenance, since the rest has paths and subjects' ids."""
        meaning = self._meaning(one.variable)
        assert meaning
        fields = {
            "Description": meaning.text,
            "Variable": one.variable if one.variable in self._result else None,
            "Method": self._kind.title,
            "MethodDescription": self._method,
            "NumberOfParcels": one.place.get("resolution"),
            **({} if meaning.shared else self._test(one.place)),
            "Note": self._result.attrs.get("note"),
            **self._correction(one.variable, meaning),
        }
        if one.variable == TABLE:
            for name, array in self._result.items():
                if "node" in array.dims and (column := self._meaning(str(name))):
                    fields[str(name)] = _known({"Description": column.text} | self._correction(str(name), column))
        return _known(fields)

    def _test(self, place: Mapping[str, Any]) -> dict[str, Any]:
        record, options, phenotype = self._record, self._record.get("options", {}), place.get("phenotype", self._only)
        rule = record.get("inference_rule", {}).get("used", {}).get(phenotype, "permutation")  # 0.1.0 had no other
        drawn = "permutations" in options or "max_permutations" in options
        subjects = record.get("subjects") or len(record["subjects_used"])
        if self._kind.many_phenotypes and "n" in self._result:  # each is tested in those who have it
            counts = self._result.n
            subjects = int(counts.sel(phenotype=phenotype) if counts.ndim else counts)
        return {
            "Phenotype": phenotype,
            "Contrast": place.get("contrast"),
            "Covariates": record.get("covariates"),
            "NumberOfSubjects": subjects,
            "NumberOfScans": record.get("visits", {}).get("scans"),
            "NumberOfPermutations": options.get("permutations"),
            "MaximumPermutations": options.get("max_permutations"),
            "InferenceRule": rule if drawn else None,
        }

    def _correction(self, variable: str, meaning: _Meaning) -> dict[str, Any]:
        result, options = self._result, self._record.get("correction", {})
        clustered = variable in ("cluster", "p_fwe_cluster", "p_fwe_mass")
        fields = {"ClusterFormingP": options.get("cluster_p") if clustered else None}
        if not meaning.correction:
            return fields
        # Where the p-values are of connections, no map gives the verdict.
        primary = primary_of(result) if "p" not in result or "node" in result.p.dims else None
        fields |= {
            "Correction": meaning.correction,
            "IsPrimaryCorrection": primary is not None and primary.variable == variable,
            "PrimaryCorrection": primary and primary.label,
        }
        if primary and not self._kind.corrected and not was_chosen(result):
            fields["Note"] = "No correction was chosen for this result, so the primary one is the default."
        if variable != "p" and ("phenotype" in result.dims or "phenotypes" in self._record.get("selection", {})):
            across = options.get("across_phenotypes", True) and options.get("phenotypes") != 1
            fields["CorrectedAcrossPhenotypes"] = across and variable in self._corrections
        return fields


def _known(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}
