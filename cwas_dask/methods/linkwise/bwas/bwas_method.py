"""A linear model on every link, with peak and FC-cluster inference."""

from dataclasses import dataclass, field
from functools import partial
from typing import Annotated

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag, Switch
from cwas_dask.cohort.store import Store
from cwas_dask.design.design import Design
from cwas_dask.design.draws import Draws
from cwas_dask.design.inference import with_inference
from cwas_dask.design.model import Model
from cwas_dask.edge_analysis.edge_tests import f_test, unit_edges
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import TABLES, Shapes, lazy_variables, named_task, total
from cwas_dask.engine.reductions.links import MOST_LINKS, LinkPass
from cwas_dask.engine.tiles import Scope
from cwas_dask.errors import InputError, check_choice, check_count, check_positive, warn
from cwas_dask.keys import digest
from cwas_dask.methods.linkwise.bwas.bwas_report import BwasReport
from cwas_dask.methods.linkwise.bwas.link_inference import LinkInference
from cwas_dask.methods.linkwise.bwas.link_sites import peaks_by_site
from cwas_dask.methods.linkwise.bwas.link_tables import DEFAULT_RULE, RULES
from cwas_dask.numerics.statistics.random_field import LOWEST_Z, LinkField, Region
from cwas_dask.results.attributes import node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.space.topology import regions, spacing, touching
from cwas_dask.study.method import Method
from cwas_dask.study.site_effects import SiteEffects, site_columns
from cwas_dask.study.study import Aligned, Masks, Resampling, Sites, Study

_ALPHA = 0.05
_ROUGHEST = 0.5  # in voxels; white noise has no FWHM to divide by


@dataclass(frozen=True, eq=False)
class _Search:
    scope: Scope
    seeds: np.ndarray
    ball: bool

    def field(self, fwhm: float, tests: int) -> LinkField:
        space, targets = self.scope.store.space, self.scope.targets

        def shape(nodes: np.ndarray) -> list[Region]:
            if self.ball and len(nodes):
                return [Region.ball(len(nodes), fwhm / spacing(space))]
            return regions(space.take(nodes), fwhm)

        return LinkField.between(shape(self.seeds), shape(targets), shape(np.intersect1d(self.seeds, targets)), tests)


def _smoothness(scope: Scope, model: Model) -> list[float]:
    """The FWHM in mm of each phenotype's z field: the paper's formula 4, on the smoothness measured at ingest."""
    own = np.fmax(scope.store.index.fwhm.values[scope.subjects], _ROUGHEST * spacing(scope.store.space))
    weights = [
        (scope.visits.matrix.T @ y if scope.visits else y)[:, 0] ** 2
        / np.maximum(scope.store.index.frames.values[scope.subjects] - 3, 1)
        for y in model.phenotypes.values()
    ]
    return [float(np.average(own**-2.0, weights=weight) ** -0.5) for weight in weights]


def _warn_outside_validation(subjects: int, fwhm: float, cdt: float, volume: bool) -> None:
    note = f"; under {LOWEST_Z} there are no cluster p-values" if cdt < LOWEST_Z else ""
    checks = {
        f"{subjects} subjects (120 or more)": subjects < 120,
        f"a smoothness of {fwhm:.1f} voxels (3 or more)": fwhm < 3,
        f"a threshold of {cdt:g} (5 or more{note})": cdt < 5,
        "surface data (volumes)": not volume,
    }
    if any(checks.values()):
        outside = "; ".join(text for text, failed in checks.items() if failed)
        warn(
            f"Random-field inference is outside the range that the paper validated: {outside}. Its cluster "
            "p-values can be too small. For valid ones, add --permutations 1000 and read those that end in "
            "_permutation."
        )


@dataclass(frozen=True)
class _Resampling(Resampling):
    permutations: Annotated[int, Flag("M", "Add permutation p-values.")] = 0


@dataclass(frozen=True, eq=False)
class _Study(Study):
    aligned: Aligned
    widths: list[float]  # for each phenotype: its smoothness, its field, and that field's peak thresholds
    fields: list[LinkField]
    thresholds: list[dict[str, float]]

    @property
    def peaks(self) -> list[float]:
        return [min(each.values()) for each in self.thresholds]


@dataclass(frozen=True, eq=False, kw_only=True)
class Bwas(Method[_Study]):
    """Fit a linear model to every link, and test its peaks and FC clusters. Nothing is computed yet.

    Parameters
    ----------
    cdt
        The cluster-defining threshold on |z|. Only links that reach it are kept.
    permutations
        If above 0, add permutation p-values to the random-field ones, from the same pass.
    fwhm
        The smoothness in mm. By default, it is estimated from the data.
    search_region
        ``"mask"`` for the true shape, or ``"ball"`` for one of equal volume, as in the authors' code.
    clustering
        ``"connected"`` in six dimensions, or the paper's ``"paired"`` voxel clusters, which need `permutations`.
    across_phenotypes
        Whether several phenotypes are one family of tests, or are each corrected alone.
    primary
        What gives the verdict: ``"peak"`` height, the default, or FC-``"cluster"`` size, which is best judged with
        `permutations`.
    site
        The column within whose levels each significant cluster's peak link is described, as for `glm`.

    The other options are those of `skpcr`.

    Returns
    -------
    xarray.Dataset
        Lazy ``ma``, ``socs`` and ``gtfce`` for each node. `links` and `fc_clusters` give its tables, and `save`
        writes them. Its p-values are already corrected.
    """

    report = BwasReport

    resampling: _Resampling = field(default_factory=_Resampling)
    masks: Masks = field(default_factory=Masks)
    sites: Sites = field(default_factory=Sites)
    cdt: Annotated[float, Flag("Z", "Links with |z| from here on are kept and clustered.")] = 5.0
    fwhm: Annotated[float | None, Flag("MM", "The smoothness.  [default: estimated]")] = None
    search_region: Annotated[str, Flag("mask|ball")] = "mask"
    clustering: Annotated[str, Flag("connected|paired")] = "connected"
    across_phenotypes: Annotated[bool, Switch("each_phenotype", "Correct each phenotype alone.")] = True
    primary: Annotated[str | None, Flag("peak|cluster", f"What gives the verdict.  [default: {DEFAULT_RULE}]")] = None

    def __post_init__(self) -> None:
        check_positive("cdt", self.cdt)
        check_positive("fwhm", self.fwhm)
        check_choice("clustering", self.clustering, ("connected", "paired"))
        check_count("permutations", self.resampling.permutations, 0)
        if self.resampling.random_state and not self.resampling.permutations:
            warn("--random-state is not used, since nothing is drawn without --permutations. Leave it out.")
        if self.primary is not None:
            check_choice("primary correction", self.primary, RULES)
        if self.primary == "cluster" and self.cdt < LOWEST_Z and not self.resampling.permutations:
            raise InputError(
                f"Random-field theory has no p-value for clusters at a threshold under {LOWEST_Z}, so they cannot "
                "give the verdict. Give --permutations, raise --cdt, or use --primary peak."
            )

    def _draws(self, aligned: Aligned) -> Draws:
        model, permutations = aligned.model, self.resampling.permutations
        for name, columns in model.phenotypes.items():
            if columns.shape[1] > 1:
                raise InputError(
                    f"{model.record['table']}: {name!r} has several columns, and bwas tests one slope. "
                    "Compare two levels."
                )
        model = with_inference(model, self.resampling.inference, lambda: aligned.noise_sample)
        if model.related:
            assumption = "Random-field inference assumes independent subjects. With families or blocks,"
            if not permutations:
                raise InputError(f"{assumption} give --permutations.")
            warn(f"{assumption} rely only on the p-values that end in _permutation.")
        if self.clustering == "paired" and not permutations:
            raise InputError("Random-field theory has no p-value for paired clusters. Give --permutations.")
        if self.primary == "cluster" and not permutations:
            warn(
                "The verdict rests on random-field p-values for size, which can be too small. Add --permutations 1000."
            )
        model.warn_of_assumptions("Random-field p-values")
        return (Draws.checked if permutations else Draws)(model, permutations, self.resampling.random_state)

    def align(self, store: Store, design: Design) -> _Study:
        space, cdt = store.space, self.cdt
        check_choice("search region", self.search_region, ("mask", "ball") if space.kind == "volume" else ("mask",))
        if space.kind == "regions":
            raise InputError(
                f"{store.location}: bwas needs voxels or vertices, and these are regions. Use skpcr or aspu."
            )
        aligned, seeds = (
            Aligned.of(store, design, self.masks, site_columns(self.sites, design)),
            self.masks.seeds(store),
        )
        draws, scope, tests = self._draws(aligned), aligned.scope, len(aligned.model.phenotypes)
        widths = [self.fwhm] * tests if self.fwhm else _smoothness(scope, draws.model)
        search = _Search(scope, seeds, self.search_region == "ball")
        fields = [search.field(width, tests if self.across_phenotypes else 1) for width in widths]
        heights = np.arange(cdt, cdt + 12, 0.1)
        expected = fields[0].expected_links(heights) * len(draws) * (1 if self.across_phenotypes else tests)
        if expected[0] > MOST_LINKS / 2:
            fewer = ", or use fewer permutations" * bool(draws.permutations)
            raise InputError(
                f"A threshold of {cdt:g} would keep about {expected[0]:,.0f} links by chance alone. Raise --cdt to "
                f"{heights[np.argmax(expected < MOST_LINKS / 2)]:.1f} or more{fewer}."
            )
        _warn_outside_validation(
            len(draws.model.record["subjects_used"]), min(widths) / spacing(space), cdt, space.kind == "volume"
        )
        thresholds = [each.peak_thresholds(_ALPHA) for each in fields]
        return _Study(scope, seeds, draws, self.budget.resources(), aligned, widths, fields, thresholds)

    def job(self, study: _Study) -> LinkPass:
        model, unit, noise = study.draws.model, np.empty((study.scope.rows, 0)), None
        if model.robust:
            unit = unit_edges(study.aligned.noise_sample.features[0], model.flipped.basis)
            noise = model.noise.products(unit)
        tests = tuple(f_test(model, name, unit) for name in model.phenotypes)
        levels = float(min(self.cdt, *study.peaks)), float(self.cdt)
        level_key = digest(self.fwhm, self.search_region, self.across_phenotypes)
        draws = study.draws if study.draws.permutations else None
        return LinkPass(study.scope, study.seeds, model, draws, *levels, tests, noise, level_key)

    def test(self, study: _Study, blocks: Blocks) -> xr.Dataset:
        space, model, job = study.scope.store.space, study.draws.model, blocks.job
        assert isinstance(job, LinkPass)
        judge = LinkInference(job, touching(space), study.fields, study.peaks, self.clustering, self.across_phenotypes)
        options = {name: getattr(self, name) for name in ("cdt", "search_region", "clustering", "across_phenotypes")}
        options |= {"seeds": len(study.seeds), "targets": len(study.scope.targets)}
        options["primary"] = self.primary or DEFAULT_RULE
        key, sums = digest(job.key, options), [total(blocks.parts(name)) for name in ("squares", "histogram")]
        judged = named_task(f"inference-{key}", judge, blocks.parts("links"), blocks.parts("maxima"), *sums)
        by_node = ("phenotype", "node")
        shapes: Shapes = {
            "ma": (by_node, np.int32),
            "socs": (by_node, float),
            "gtfce": (by_node, float),
            TABLES: ((), object),
        }
        variables = lazy_variables(judged, shapes, {"phenotype": len(study.fields), "node": len(space)})
        described = [
            {
                "fwhm_mm": width,
                "fwhm_voxels": width / spacing(space),
                "peak_thresholds": each,
                "peak_method": min(each, key=each.__getitem__),
            }
            for width, each in zip(study.widths, study.thresholds, strict=True)
        ]
        shared = len(np.intersect1d(study.seeds, study.scope.targets))
        links = len(study.seeds) * len(study.scope.targets) - shared * (shared + 1) // 2
        provenance = study.provenance(options) | {"links": links}
        provenance["inference"] = {
            next(iter(names)): each for names, each in zip(model.contrasts.values(), described, strict=True)
        }
        coords = node_coordinates(space, np.arange(len(space))) | phenotype_coordinates(model.record)
        result = xr.Dataset(variables, coords, result_attributes(self.name, space, key, provenance)).transpose(
            "node", ...
        )
        if effects := SiteEffects.of(model):
            by_site = partial(peaks_by_site, effects, study.scope)
            result = effects.added_to(result, named_task(f"sites-{digest(key, effects.key)}", by_site, judged))
        return result.squeeze("phenotype", drop=True) if len(study.fields) == 1 else result
