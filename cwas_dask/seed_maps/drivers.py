"""What drives a result's leading findings: each one's seed map, and the subjects where that map differs most."""

import heapq
import json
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
from cwas_dask.results.attributes import node_coordinates, provenance_of, result_attributes, slices_of
from cwas_dask.results.significant_nodes import NodeFinding, node_findings
from cwas_dask.seed_maps.follow_up import DESCRIPTIVE
from cwas_dask.seed_maps.seed_fits import Connection, seed_fits, strengths
from cwas_dask.study.study import Study

_INPUTS = "cwas_inputs"
_MOST = 10
_SUMS_BYTES = 2**27
_NEAR_PEAK = 0.75  # of the peak |t|
_MOST_PARTNERS = 200


@dataclass(frozen=True, eq=False)
class _Inputs:
    """They ride in a result's encoding, which xarray keeps through selections and never writes."""

    scope: Scope
    model: Model
    room: int  # in bytes, for one task's sums

    def __deepcopy__(self, memo: object) -> "_Inputs":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result holds nobody's phenotype."""
        return type(None), ()


def remember_inputs(result: xr.Dataset, study: Study) -> None:
    """Let a node-wise result find its cohort and design when it is saved."""
    model = study.draws.model
    if model.contrasts and "statistic" in result and "node" in result.statistic.dims:
        by_stratum = model.robust or (len(model.strata) and not design_obstacle(model))  # as the test compared them
        room = min(_SUMS_BYTES, study.resources.memory // 16)  # a worker holds several while it adds them
        result.encoding[_INPUTS] = _Inputs(study.scope, model.flipped if by_stratum else model, room)


def can_describe(result: xr.Dataset) -> bool:
    return result.encoding.get(_INPUTS) is not None


def _leading(result: xr.Dataset, inputs: _Inputs) -> list[tuple[str, NodeFinding]]:
    """Every phenotype's first finding comes before any second one. Their nodes are numbered as in the cohort."""
    model, ranked = inputs.model, []
    for _, one in slices_of(result, ["phenotype"]):
        name = one.phenotype.item() if "phenotype" in one.coords else next(iter(model.contrasts))
        for rank, each in enumerate(node_findings(one, _MOST)):
            strength = -float(one.statistic.values[each.nodes].sum())
            ranked.append((rank, strength, name, replace(each, nodes=np.sort(one.node.values[each.nodes]))))
    ranked.sort(key=lambda each: each[:2])
    contrasts = sum(len(model.contrasts[name]) for name in {name for _, _, name, _ in ranked[:_MOST]})
    each_takes = 8 * (1 + inputs.scope.store.has_gaps) * len(inputs.scope.targets) * (model.basis.shape[1] + contrasts)
    return [(name, finding) for _, _, name, finding in ranked[: np.clip(inputs.room // each_takes, 1, _MOST)]]


def _around_peak(heights: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """The nodes that are nearly as high as the highest, and joined to it."""
    peak = int(heights.argmax())
    waiting, seen, chosen = [(0.0, peak)], {peak, -1}, list[int]()
    while waiting and len(chosen) < _MOST_PARTNERS:
        chosen.append(heapq.heappop(waiting)[1])
        for node in set(neighbours[chosen[-1]].tolist()) - seen:
            seen.add(node)
            if heights[node] > _NEAR_PEAK * heights[peak]:
                heapq.heappush(waiting, (-heights[node], node))
    return np.sort(chosen)


def _points(inputs: _Inputs, name: str, contrast: str, values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """(x or y, row), sorted so that no point can be matched to a subject; and the effect's size."""
    model, visits = inputs.model, inputs.scope.visits
    labels, tested = list(model.contrasts[name]), np.column_stack(list(model.contrasts[name].values()))
    at, x, y = labels.index(contrast), residualise(tested, model.basis), residualise(values[:, None], model.basis)[:, 0]
    slopes = np.linalg.lstsq(x, y)[0]
    errors, dof = y - x @ slopes, len(y) - model.absorbed - model.basis.shape[1] - len(labels)
    own = residualise(x[:, [at]], np.linalg.qr(np.delete(x, at, axis=1))[0])[:, 0]
    explained = own * slopes[at]
    size = {"effect": slopes[at], "partial_r": np.corrcoef(own, explained + errors)[0, 1]}
    if name not in model.groups or not any(model.groups[name]):
        points, levels = np.array([own + tested[:, at].mean(), explained + errors + values.mean()]), []
    else:
        groups = model.groups[name][visits.firsts] if visits else model.groups[name]
        levels = in_order(groups[groups != ""])
        adjusted = (tested - tested.mean(axis=0)) @ slopes + errors + values.mean()
        points = np.array([pd.Index(levels).get_indexer(groups), adjusted])
        points[:, groups == ""] = np.nan
        if not model.within:
            size["cohens_d"] = slopes[at] * np.ptp(tested[:, at]) / np.sqrt(errors @ errors / dof)
    return points[:, np.lexsort(points[::-1])], {"levels": levels} | {
        label: float(value) for label, value in size.items()
    }


def _higher_in(model: Model, phenotype: str, contrast: str, effect: float) -> str | None:
    """Of the two levels that a contrast compares, the one with the higher connectivity."""
    direction = direction_of(model.record, phenotype)
    term = tested_terms(model.record).get(phenotype, {})
    for level in term.get("levels", ()) if direction is None else ():
        if contrast == f"{phenotype}: {level} vs {term['reference']}":
            direction = Direction.of(term | {"compared": level})
    return direction.higher(effect) if direction else None


def describe_drivers(result: xr.Dataset, scheduler: Any = None) -> xr.Dataset | None:
    """For a computed result that has findings. It reads the cohort once, and then a few nodes again.

    Along ``finding`` it is like a follow-up, with the ``partner`` nodes around the map's peak, and the subjects'
    ``points`` there. The attribute ``findings`` is a JSON list of each one's names and sizes.
    """
    inputs = result.encoding.get(_INPUTS)
    if inputs is None or not (leading := _leading(result, inputs)):
        return None
    scope, space, seeds = inputs.scope, inputs.scope.store.space, [finding.nodes for _, finding in leading]
    model = replace(inputs.model, contrasts={name: inputs.model.contrasts[name] for name, _ in leading})
    columns = [(name, label) for name, contrasts in model.contrasts.items() for label in contrasts]
    key = digest("drivers", scope.key, model.key, seeds)
    fits = seed_fits(scope, model, seeds, key).compute(scheduler=scheduler)

    def everywhere(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(space), *values.shape[1:]), np.float32)
        whole[scope.targets] = values
        return whole

    maps: dict[str, list[np.ndarray]] = {name: [] for name in ("effect", "t", "seed", "partner")}
    findings, connections = [], []
    for at, (name, finding) in enumerate(leading):
        t, effect, mean = (everywhere(fits[each][:, at]) for each in ("t", "effect", "mean"))
        if len(finding.nodes) == 1:
            t[finding.nodes] = effect[finding.nodes] = 0
        heights = np.abs(t) * [each == name for each, _ in columns]
        peak, column = np.unravel_index(heights.argmax(), heights.shape)
        partner = _around_peak(t[:, column] * np.sign(t[peak, column]), space.neighbours)
        connections.append(Connection(finding.nodes, partner, mean[partner]))
        masks = (np.isin(np.arange(len(space)), nodes) for nodes in (finding.nodes, partner))
        for variable, values in zip(maps, (effect[:, column], t[:, column], *masks), strict=True):
            maps[variable].append(values)
        findings.append(
            {
                "phenotype": name,
                "finding": str(finding),
                "contrast": columns[column][1],
                "partner_size": len(partner),
                "partner_in_seed": bool(peak in finding.nodes),
                **{f"partner_{axis}": values[[peak]].tolist()[0] for axis, values in space.coords.items()},
                "peak_t": float(t[peak, column]),
            }
        )
    points, by_row = [], strengths(scope, connections, key).compute(scheduler=scheduler)
    for facts, values in zip(findings, by_row.T, strict=True):
        own, more = _points(inputs, facts["phenotype"], facts["contrast"], values)
        points.append(own)
        facts |= more
        if level := _higher_in(inputs.model, facts["phenotype"], facts["contrast"], facts["effect"]):
            facts["higher_in"] = level
    variables = {name: (("finding", "node"), np.array(each)) for name, each in maps.items()}
    record = {"note": DESCRIPTIVE, "cohort": provenance_of(result)["cohort"]}
    attrs = result_attributes("follow-up", space, key, record) | {"note": DESCRIPTIVE, "findings": json.dumps(findings)}
    attrs |= {"of": result.attrs["key"], "measure": "Fisher z" if scope.fisher else "r", "within": int(model.within)}
    return xr.Dataset(
        {**variables, "points": (("finding", "axis", "point"), np.array(points, np.float32))},
        node_coordinates(space, np.arange(len(space))),
        attrs,
    )
