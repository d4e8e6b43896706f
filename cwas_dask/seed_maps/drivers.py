"""What drives a result's leading findings: each one's seed map, and the subjects where that map differs most."""

import heapq
import json
import uuid
import weakref
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cwas_dask.design.inference import design_obstacle
from cwas_dask.design.model import Model
from cwas_dask.design.phenotypes.terms import Direction, direction_of, tested_terms
from cwas_dask.design.sample import in_order
from cwas_dask.engine.tiles import Scope
from cwas_dask.keys import digest
from cwas_dask.numerics.statistics.linear import residualise
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import node_coordinates, provenance_of, result_attributes, slices_of
from cwas_dask.results.significant_nodes import NodeFinding, node_findings
from cwas_dask.seed_maps.follow_up import DESCRIPTIVE
from cwas_dask.seed_maps.seed_fits import Connection, seed_fits, strengths
from cwas_dask.study.study import Study

_TICKET = "cwas_inputs"  # in a result's encoding
_MOST_FINDINGS = 10
_SUMS_BYTES = 2**27
_NEAR_PEAK = 0.75  # of the peak |t|
_MOST_PARTNERS = 200


@dataclass(frozen=True, eq=False)
class _Inputs:
    """What a result was computed from."""

    scope: Scope
    model: Model
    room: int  # in bytes, for one task's sums


class _Ticket(str):
    """The text under which `_INPUTS` keeps a result's inputs, for as long as any result holds that text.

    It is in the result's encoding, which xarray keeps through selections and never writes. It has a class of its own
    because a plain string cannot be the key of a weak dictionary.
    """

    def __deepcopy__(self, memo: object) -> "_Ticket":
        """A copy of a result holds the same ticket."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """The inputs stay in this process, so a pickled result has an empty ticket."""
        return str, ()


_INPUTS: weakref.WeakKeyDictionary[_Ticket, _Inputs] = weakref.WeakKeyDictionary()


def remember_inputs(result: xr.Dataset, study: Study) -> None:
    """Let a node-wise result find its cohort and design when it is saved."""
    model = study.draws.model
    if not model.contrasts or "statistic" not in result or "node" not in result.statistic.dims:
        return
    if model.robust or (len(model.strata) and not design_obstacle(model)):
        model = model.flipped  # it compares subjects within their strata, as the test did
    room = min(_SUMS_BYTES, study.resources.memory // 16)  # a worker holds several sums while it adds them
    ticket = _Ticket(uuid.uuid4().hex)
    _INPUTS[ticket] = _Inputs(study.scope, model, room)
    result.encoding[_TICKET] = ticket


def _inputs_of(result: xr.Dataset) -> _Inputs | None:
    ticket = result.encoding.get(_TICKET)
    return _INPUTS.get(ticket) if isinstance(ticket, _Ticket) else None


def can_describe(result: xr.Dataset) -> bool:
    """Whether the result's cohort and design are at hand. They are not for one that was opened or unpickled."""
    return _inputs_of(result) is not None


def _leading(result: xr.Dataset, inputs: _Inputs) -> list[tuple[str, NodeFinding]]:
    """The findings to describe, each after its phenotype, with its nodes numbered as in the cohort.

    Every phenotype's first finding comes before any second one. There are only as many as fit in memory.
    """
    model = inputs.model
    ranked = []
    for _, one in slices_of(result, ["phenotype"]):
        phenotype = one.phenotype.item() if "phenotype" in one.coords else next(iter(model.contrasts))
        for rank, finding in enumerate(node_findings(one, _MOST_FINDINGS)):
            strength = float(one.statistic.values[finding.nodes].sum())
            in_cohort = replace(finding, nodes=np.sort(one.node.values[finding.nodes]))
            ranked.append(((rank, -strength), phenotype, in_cohort))
    ranked.sort(key=lambda entry: entry[0])
    leading = [(phenotype, finding) for _, phenotype, finding in ranked[:_MOST_FINDINGS]]

    phenotypes = {phenotype for phenotype, _ in leading}
    columns = model.basis.shape[1] + sum(len(model.contrasts[phenotype]) for phenotype in phenotypes)
    sums = 2 if inputs.scope.store.has_gaps else 1
    bytes_per_finding = 8 * sums * len(inputs.scope.targets) * columns
    return leading[: max(inputs.room // bytes_per_finding, 1)]


def _around_peak(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The nodes that are nearly as high as the highest, and joined to it. The highest are taken first.

    `heights` is (node,), and `neighbours` is (node, neighbour), padded with -1.
    """
    peak = int(heights.argmax())
    waiting = [(0.0, peak)]
    seen = {peak, -1}
    chosen: list[int] = []
    while waiting and len(chosen) < _MOST_PARTNERS:
        _, highest = heapq.heappop(waiting)
        chosen.append(highest)
        for node in set(neighbours[highest].tolist()) - seen:
            seen.add(node)
            if heights[node] > _NEAR_PEAK * heights[peak]:
                heapq.heappush(waiting, (-heights[node], node))
    return np.sort(chosen)


def _points_and_sizes(
    inputs: _Inputs, phenotype: str, contrast: str, connectivity: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """Regress one connection (row,) on a phenotype, with the covariates removed from both.

    Returns the points (x or y, row) of a plot, sorted so that none can be matched to a subject, and the names of any
    levels with the sizes of the effect. For a number, the plot is an added-variable plot. For levels, x is the level's
    position and y is the adjusted connectivity. Cohen's d is the difference between the levels divided by the
    residuals' standard deviation.
    """
    model = inputs.model
    contrasts = model.contrasts[phenotype]
    column = list(contrasts).index(contrast)
    tested = np.column_stack(list(contrasts.values()))  # (row, contrast)
    x = residualise(tested, model.basis)
    y = residualise(connectivity[:, None], model.basis)[:, 0]
    slopes = np.linalg.lstsq(x, y)[0]
    errors = y - x @ slopes

    # Both variables once more, without the phenotype's other contrasts.
    other_contrasts = np.linalg.qr(np.delete(x, column, axis=1))[0]
    partial_x = residualise(x[:, [column]], other_contrasts)[:, 0]
    partial_y = partial_x * slopes[column] + errors
    sizes = {"effect": float(slopes[column]), "partial_r": float(np.corrcoef(partial_x, partial_y)[0, 1])}

    levels = []
    if phenotype in model.groups and any(model.groups[phenotype]):
        groups = model.groups[phenotype]
        if inputs.scope.visits:
            groups = groups[inputs.scope.visits.firsts]
        levels = in_order(groups[groups != ""])
        adjusted = (tested - tested.mean(axis=0)) @ slopes + errors + connectivity.mean()
        points = np.array([pd.Index(levels).get_indexer(groups), adjusted])
        points[:, groups == ""] = np.nan
        if not model.within:
            dof = len(y) - model.absorbed - model.basis.shape[1] - len(contrasts)
            sizes["cohens_d"] = float(slopes[column] * np.ptp(tested[:, column]) / np.sqrt(errors @ errors / dof))
    else:
        points = np.array([partial_x + tested[:, column].mean(), partial_y + connectivity.mean()])
    return points[:, np.lexsort(points[::-1])], {"levels": levels, **sizes}


def _higher_in(model: Model, phenotype: str, contrast: str, effect: float) -> str | None:
    """Of the two levels that a contrast compares, the one with the higher connectivity."""
    direction = direction_of(model.record, phenotype)
    if direction is None:  # the phenotype may have more levels, each compared with the reference
        term = tested_terms(model.record).get(phenotype, {})
        for level in term.get("levels", ()):
            if contrast == f"{phenotype}: {level} vs {term['reference']}":
                direction = Direction.of({**term, "compared": level})
    return direction.higher(effect) if direction else None


def describe_drivers(result: xr.Dataset, scheduler: Any = None) -> xr.Dataset | None:
    """Describe the leading findings of a computed result. It reads the cohort once, and then a few nodes again.

    Along ``finding``, the Dataset is like a follow-up, with the ``partner`` nodes around the map's peak, and the
    subjects' ``points`` there. The attribute ``findings`` is a JSON list of each one's names and sizes. There is no
    Dataset if nothing is significant, or if the result's inputs are not at hand.
    """
    inputs = _inputs_of(result)
    if inputs is None:
        return None
    leading = _leading(result, inputs)
    if not leading:
        return None
    scope = inputs.scope
    space = scope.store.space
    nodes = np.arange(len(space))
    seeds = [finding.nodes for _, finding in leading]
    model = replace(inputs.model, contrasts={phenotype: inputs.model.contrasts[phenotype] for phenotype, _ in leading})
    columns = [(phenotype, contrast) for phenotype, contrasts in model.contrasts.items() for contrast in contrasts]
    key = digest("drivers", scope.key, model.key, seeds)
    fits = seed_fits(scope, model, seeds, key).compute(scheduler=scheduler)

    def at_every_node(at_targets: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(space), *at_targets.shape[1:]), np.float32)
        whole[scope.targets] = at_targets
        return whole

    # Each finding's seed map, and the partner nodes where that map peaks.
    maps: dict[str, list[np.ndarray]] = {"effect": [], "t": [], "seed": [], "partner": []}
    findings = []
    connections = []
    for position, (phenotype, finding) in enumerate(leading):
        t = at_every_node(fits["t"][:, position])  # (node, column)
        effect = at_every_node(fits["effect"][:, position])
        mean = at_every_node(fits["mean"][:, position])
        if len(finding.nodes) == 1:  # its connection with itself says nothing
            t[finding.nodes] = 0
            effect[finding.nodes] = 0
        of_this_phenotype = np.array([name == phenotype for name, _ in columns])
        heights = np.abs(t) * of_this_phenotype
        peak, column = np.unravel_index(heights.argmax(), heights.shape)
        partner = _around_peak(t[:, column] * np.sign(t[peak, column]), space.neighbours)
        connections.append(Connection(finding.nodes, partner, mean[partner]))
        maps["effect"].append(effect[:, column])
        maps["t"].append(t[:, column])
        maps["seed"].append(np.isin(nodes, finding.nodes))
        maps["partner"].append(np.isin(nodes, partner))
        findings.append(
            {
                "phenotype": phenotype,
                "finding": str(finding),
                "contrast": columns[column][1],
                "partner_size": len(partner),
                "partner_in_seed": bool(peak in finding.nodes),
                **{f"partner_{axis}": values[[peak]].tolist()[0] for axis, values in space.coords.items()},
                "peak_t": float(t[peak, column]),
            }
        )

    # Each subject's connectivity between a finding and its partner.
    connectivity = strengths(scope, connections, key).compute(scheduler=scheduler)  # (row, finding)
    points = []
    for facts, values in zip(findings, connectivity.T, strict=True):
        finding_points, sizes = _points_and_sizes(inputs, facts["phenotype"], facts["contrast"], values)
        points.append(finding_points)
        facts |= sizes
        if level := _higher_in(inputs.model, facts["phenotype"], facts["contrast"], facts["effect"]):
            facts["higher_in"] = level

    variables: dict[str, Any] = {name: (("finding", "node"), np.array(rows)) for name, rows in maps.items()}
    variables["points"] = (("finding", "axis", "point"), np.array(points, np.float32))
    record: Provenance = {"note": DESCRIPTIVE, "cohort": provenance_of(result)["cohort"]}
    attrs = result_attributes("follow-up", space, key, record) | {
        "note": DESCRIPTIVE,
        "findings": json.dumps(findings),
        "of": result.attrs["key"],
        "measure": "Fisher z" if scope.fisher else "r",
        "within": int(model.within),
    }
    return xr.Dataset(variables, node_coordinates(space, nodes), attrs)
