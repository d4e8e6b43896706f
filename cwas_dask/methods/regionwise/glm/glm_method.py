"""A linear model on each connection, at one resolution or several."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.cohort import Cohort, open_cohort
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Drawn, Draws
from cwas_dask.design.model import MEAN
from cwas_dask.edge_analysis.edge_memory import EdgeNeed
from cwas_dask.edge_analysis.edge_tests import as_matrix, by_phenotype, edge_tests, on_nodes, statistic_names
from cwas_dask.edge_analysis.linear_method import Arrays, LinearMethod
from cwas_dask.edge_analysis.region_method import EDGE, EdgeStudy
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import Shapes, checkpointed_task, named_task
from cwas_dask.engine.reductions.connectomes import EdgePass
from cwas_dask.errors import InputError, check_choice, warn
from cwas_dask.io.images.node_maps import Mask, select_nodes
from cwas_dask.keys import digest
from cwas_dask.methods.regionwise.glm.baseline import align_paired
from cwas_dask.methods.regionwise.glm.glm_report import GlmReport
from cwas_dask.numerics.statistics.assumptions import check_assumptions, most_white_regressors
from cwas_dask.numerics.statistics.fdr import adjust, discoveries
from cwas_dask.numerics.statistics.linear import FTest, regress
from cwas_dask.numerics.statistics.link_scores import EFFECT_SIZES, effect_sizes
from cwas_dask.numerics.statistics.minp import share_at_least
from cwas_dask.results.result_kind import LEVEL
from cwas_dask.space.parcels import Parcels
from cwas_dask.study.site_effects import MOST_FINDINGS

_VALUES_AT_ONCE = 2**22
_BYTES_A_RESOLUTION = 600  # for each edge: three copies of twelve float64 matrices


@dataclass(frozen=True, eq=False)
class ConnectomeModel:
    """The tests at one resolution."""

    draws: Draws
    flips: bool  # whether the mean is tested, so that draws flip signs
    level: float
    parcels: Parcels
    seed: int | None
    size: int  # of the matrices, which is that of the finest resolution

    def _shares(self, unit: np.ndarray, tested: np.ndarray, drawn: Drawn) -> Iterator[np.ndarray]:
        """Partial R² (draw, edge), in batches.

        Permuting the reduced model's residuals is the same as permuting the rows of the whole design.
        """
        design, columns, edges = np.hstack([tested, self.draws.model.basis]), tested.shape[1], unit.shape[1]
        if drawn.noise:
            design, batches = tested, iter([drawn.expand(drawn.distinct).T])
        elif self.flips or self.draws.model.within:
            batches = (signs[..., None] * design for signs in self.draws.signs())
        else:
            batches = map(design.__getitem__, self.draws.orders())
        for batch in batches:
            for some in np.array_split(batch, min(len(batch), -(-batch[:, 0].size * edges // _VALUES_AT_ONCE))):
                rows = some.swapaxes(1, 2).reshape(-1, len(unit)).astype(np.float32)
                squares = np.square(rows @ unit).reshape(len(some), -1, edges)
                yield squares[:, :columns].sum(axis=1) / np.maximum(1 - squares[:, columns:].sum(axis=1), 1e-7)

    def _nulls(self, shares: Iterator[np.ndarray], edges: int, test: FTest) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's share of discoveries and smallest p."""
        critical, counts, largest = test.critical_r2(self.level * np.arange(1, edges + 1) / edges), [], []
        for r2 in shares:
            counts += [discoveries(each, critical) for each in r2]
            largest.append(r2.max(axis=1))
        return np.array(counts) / edges, test.p(test.f(np.concatenate(largest, dtype=np.float64)))

    def _one(self, edges: np.ndarray, name: str, unit: np.ndarray, drawn: Drawn, test: FTest) -> dict[str, np.ndarray]:
        model, ends = self.draws.model.of(name), self.parcels.ends(within=True)
        tested = model.phenotypes[name]
        slopes, _, r2 = regress(edges, model.basis, np.column_stack(list(model.contrasts[name].values())))
        f, single = test.f(r2), 1 if tested.shape[1] == 1 else np.nan
        p = test.p(f)
        found = {"effect": slopes[0] * single, "t": np.copysign(np.sqrt(f), slopes[0]) * single, "F": f, "p": p}
        found["p_fdr"] = adjust(p)
        found |= effect_sizes(np.copysign(np.sqrt(r2), slopes[0]) * single, test)
        finest = len(self.parcels) == self.size and not model.within  # the checks need independent rows
        checks = check_assumptions(edges, np.hstack([model.basis, tested])) if finest else (p * np.nan,) * 2
        found["p_normality"], found["p_homoscedasticity"] = checks
        out = {label: as_matrix(values, ends, self.size) for label, values in found.items()}
        rates = (out["p_fdr"] <= self.level).sum(axis=1) / np.maximum(np.isfinite(out["p"]).sum(axis=1), 1)
        seed = np.lexsort((np.fmin.reduce(out["p"], axis=1), -rates))[0] if self.seed is None else self.seed
        out["discovery_rate"], out["seed"] = on_nodes(rates, self.parcels), self.parcels.labels == seed
        out["seed_t"], out["seed_F"] = (on_nodes(np.nan_to_num(out[label][seed]), self.parcels) for label in "tF")
        out["p_fdr_seed"] = on_nodes(np.nan_to_num(out["p_fdr"][seed], nan=1), self.parcels, 1)
        out["null_share"], out["null_p"] = self._nulls(self._shares(unit, tested, drawn), len(p), test)
        return out | {"discoveries": np.mean(found["p_fdr"] <= self.level)}

    def __call__(self, edges: np.ndarray) -> dict[str, np.ndarray]:
        tests = zip(self.draws.model.phenotypes, edge_tests(edges, self.draws), strict=True)
        return by_phenotype([self._one(edges, name, *each) for name, each in tests])


def _across_resolutions(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The omnibus test of the mean share of discoveries. It is often 0, so ties count against."""
    out = {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}
    volumes, least = out.pop("null_share").mean(axis=1), out.pop("null_p").min(axis=(0, 1))
    out["p_omnibus"] = share_at_least(volumes.max(axis=0), volumes[:, 0])
    peaks = share_at_least(-least, -out["p"] * (1 + 1e-3))  # the draws are in float32, and a tie must count against
    return out | {"p_fwe_peak": np.where(np.isnan(out["p"]), np.nan, peaks)}


def _top_discoveries(
    parcels: Parcels, resolution: int, level: float, arrays: Arrays, phenotype: int
) -> list[tuple[str, np.ndarray]]:
    """Discoveries count if the omnibus test passes; so does a connection that passes by itself."""
    ends = parcels.ends(within=True)
    p, fdr, peak = (arrays[name][phenotype, resolution][*ends.T] for name in ("p", "p_fdr", "p_fwe_peak"))
    found = np.flatnonzero(((fdr <= level) & (arrays["p_omnibus"][phenotype] <= LEVEL)) | (peak <= LEVEL))
    best = found[np.argsort(p[found], kind="stable")[:MOST_FINDINGS]]
    return [(" – ".join(parcels.names[end] for end in ends[at]), np.array([at])) for at in best]


def _seeds(study: EdgeStudy, seed: str | None, seed_mask: Mask | None) -> list[Any]:
    """At each resolution, the parcel that overlaps the user's seed the most."""
    finest = max(study.parcellations, key=len)
    if seed is not None and seed_mask is not None:
        raise InputError("Give one seed: a parcel's name with --seed, or else --seed-mask.")
    if seed is not None:
        check_choice("parcel", seed, finest.names)
        seed_mask = finest.labels == finest.names.index(seed)
    if seed_mask is None:
        return [None] * len(study.parcellations)
    nodes = select_nodes(study.scope.store.space, seed_mask, "seed mask")
    overlaps = [parcels.indicator()[:, nodes].sum(axis=1) for parcels in study.parcellations]
    if not all(overlap.any() for overlap in overlaps):
        raise InputError("The seed mask lies outside every parcel. Check that it fits the atlas.")
    return [int(overlap.argmax()) for overlap in overlaps]


_BASELINE = Flag("STORE", "The same subjects' other runs, to subtract.", str, open_cohort)


@dataclass(frozen=True, eq=False, kw_only=True)
class Glm(LinearMethod):
    """Fit a linear model to each connection between and within parcels. Nothing is computed yet.

    Parameters
    ----------
    atlas, atlas_labels
        The parcels, unless the cohort's nodes are regions: an image of labels and its names, or a saved
        `parcellate` result. Several volumes are several resolutions. For regions, a table can group them.
    resolutions
        Which of a `parcellate` result's resolutions to use; by default, those it selected.
    baseline
        A cohort of the same subjects' other runs. The differences from it are analysed: their mean if the
        design tests no column or is left out, and otherwise their relation to the phenotype.
    fdr
        The level at which a connection counts as a discovery.
    seed, seed_mask
        The seed of the seed maps: a parcel's name, or a mask. By default, the parcel with the most discoveries.
    networks, network_column, network_labels
        Networks of parcels, as for `correct`. Each pair of them, and each with itself, is tested by its edges' mean t.
    site
        The column within whose levels each finding is described; by default, a covariate named like a site.

    The other options are those of `skpcr`.

    Returns
    -------
    xarray.Dataset
        Lazy ``effect``, ``t`` (or ``F``), ``p``, ``p_fdr`` and ``p_fwe_peak`` over (source, target), the
        ``p_omnibus`` of all resolutions, and the maps ``discovery_rate`` and ``seed_t``. ``r``, from ``r_low``
        to ``r_high``, is the partial correlation. Pairs of networks have ``p_network`` and ``p_fwe_network``.
    """

    report = GlmReport

    needs_design = False

    baseline: Annotated[Cohort | None, _BASELINE] = None
    fdr: Annotated[float, Flag("Q", "The level of a discovery.")] = 0.05
    seed: Annotated[str | None, Flag("PARCEL", "For the seed maps.  [default: the top one]")] = None
    seed_mask: Annotated[Mask | None, Flag("FILE [RIGHT]", "Or the parcel under this.", list[str])] = None

    def __post_init__(self) -> None:
        if not 0 < self.fdr < 1:
            raise InputError(f"--fdr is {self.fdr}. Give a level between 0 and 1, such as 0.05.")

    def align(self, store: Store, design: Design | None) -> EdgeStudy:
        if self.baseline is not None:
            return self.study(*align_paired(store, self.baseline, design, self.resampling, self.label_columns(design)))
        if design is None:
            raise InputError("There is nothing to test. Give --phenotypes and --test, or a --baseline cohort.")
        return super().align(store, design)

    def need(self, study: EdgeStudy) -> EdgeNeed:
        """Every resolution's matrices have the size of the finest's. White's test holds its regressors."""
        model, rows = study.draws.model, study.scope.rows
        columns = model.basis.shape[1] + max(tested.shape[1] for tested in model.phenotypes.values())
        return EdgeNeed(
            result=len(model.phenotypes) * (EdgeNeed.result + _BYTES_A_RESOLUTION * (len(study.parcellations) - 1)),
            fixed=8 * rows * most_white_regressors(rows, columns),
        )

    def job(self, study: EdgeStudy) -> EdgePass:
        return EdgePass(study.scope, study.parcellations, True, study.baseline)

    def test(self, study: EdgeStudy, blocks: Blocks) -> xr.Dataset:
        if study.draws.model.related:
            warn("p and p_fdr assume independent subjects. With families or blocks, rely on p_fwe_peak and p_omnibus.")
        study.draws.model.warn_of_assumptions("p and p_fdr")
        seeds = _seeds(study, self.seed, self.seed_mask)
        options = {"fdr": self.fdr, "baseline": study.baseline and str(study.baseline.store.location)}
        key = digest("glm", blocks.job.key, study.draws.key, self.fdr, seeds)
        flips = bool(study.baseline) and study.draws.model.record["test"] == MEAN
        model, size = partial(ConnectomeModel, study.draws, flips, self.fdr), max(map(len, study.parcellations))
        edges = [study.edges(blocks, str(at), flips) for at in range(len(study.parcellations))]
        # The result's key holds for a phenotype in any unit, but its slopes do not.
        tasks_key = digest(key, study.draws.model.contrasts)
        parts = [
            checkpointed_task(f"glm-{at}-{tasks_key}", model(parcels, seeds[at], size), edges[at])
            for at, parcels in enumerate(study.parcellations)
        ]
        names, own = statistic_names(study.draws), ("phenotype", "resolution")
        of_edges = ["effect"] * ("t" in names) + [
            *names,
            "p",
            "p_fdr",
            "p_fwe_peak",
            "p_normality",
            "p_homoscedasticity",
            *EFFECT_SIZES * ("t" in names),
        ]
        of_nodes = ["discovery_rate", *(f"seed_{name}" for name in names), "p_fdr_seed"]
        shapes: Shapes = {
            **dict.fromkeys(of_edges, ((*own, *EDGE), float)),
            **dict.fromkeys(of_nodes, ((*own, "node"), float)),
            "seed": ((*own, "node"), bool),
            "discoveries": (own, float),
            "p_omnibus": (own[:1], float),
        }
        arrays, finest = named_task(f"glm-{tasks_key}", _across_resolutions, parts), study.finest
        result, parcels = study.result(self.name, key, arrays, shapes, options), study.parcellations[finest]
        pick = partial(_top_discoveries, parcels, finest, self.fdr)
        return self.completed(result, study, edges[finest], parcels.ends(within=True), (pick, arrays), flips)
