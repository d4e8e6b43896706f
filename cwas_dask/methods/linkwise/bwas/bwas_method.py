"""The method `bwas`: its options, and how its tasks make a result.

The linear model on each link is in numerics/statistics/link_scores.py, and its inference in link_inference.py.
"""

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
from cwas_dask.design.model import Rule
from cwas_dask.edge_analysis.edge_tests import f_test, unit_edges
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.named_tasks import TABLES, Shapes, lazy_variables, named_task, total
from cwas_dask.engine.reductions.links import MOST_LINKS, LinkPass
from cwas_dask.errors import InputError, check_choice, check_count, check_positive, warn
from cwas_dask.keys import digest
from cwas_dask.methods.linkwise.bwas.bwas_report import BwasReport
from cwas_dask.methods.linkwise.bwas.link_fields import link_field, smoothness, warn_outside_validation
from cwas_dask.methods.linkwise.bwas.link_inference import LinkInference
from cwas_dask.methods.linkwise.bwas.link_sites import peaks_by_site
from cwas_dask.methods.linkwise.bwas.link_tables import DEFAULT_PRIMARY, PRIMARIES
from cwas_dask.numerics.statistics.random_field import LOWEST_Z, LinkField
from cwas_dask.provenance import RandomFieldRecord
from cwas_dask.results.attributes import node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.space.topology import spacing, touching
from cwas_dask.study.method import Method
from cwas_dask.study.site_effects import SiteEffects, site_columns
from cwas_dask.study.study import Aligned, Masks, Resampling, Sites, Study

_ALPHA = 0.05


def _check_links_by_chance(random_field: LinkField, cdt: float, draws: Draws, families: int) -> None:
    """Refuse a threshold at which chance alone would fill half the room for links, over all draws and `families`."""
    heights = np.arange(cdt, cdt + 12, 0.1)
    expected = random_field.expected_links(heights) * len(draws) * families
    if expected[0] > MOST_LINKS / 2:
        fewer = ", or use fewer permutations" if draws.permutations else ""
        raise InputError(
            f"A threshold of {cdt:g} would keep about {expected[0]:,.0f} links by chance alone. Raise --cdt to "
            f"{heights[np.argmax(expected < MOST_LINKS / 2)]:.1f} or more{fewer}."
        )


_PRIMARY_HELP = f"What gives the verdict.  [default: {DEFAULT_PRIMARY}]"


@dataclass(frozen=True)
class _Resampling(Resampling):
    permutations: Annotated[int, Flag("M", "Add permutation p-values.")] = 0


@dataclass(frozen=True, eq=False)
class _Study(Study):
    """A study of links. Each list has an entry for each phenotype."""

    aligned: Aligned
    widths: list[float]  # the FWHM in mm
    fields: list[LinkField]
    thresholds: list[dict[str, float]]  # the |z| of a significant peak, by random fields and by Bonferroni's bound

    @property
    def peaks(self) -> list[float]:
        """The lower of each phenotype's two thresholds, which is the one that is used."""
        return [min(thresholds.values()) for thresholds in self.thresholds]

    @property
    def links(self) -> int:
        """The number of distinct links between the seeds and the targets."""
        shared = len(np.intersect1d(self.seeds, self.scope.targets))
        return len(self.seeds) * len(self.scope.targets) - shared * (shared + 1) // 2

    def inference_record(self) -> dict[str, RandomFieldRecord]:
        """Describe each phenotype's smoothness and thresholds for the provenance, under its tested column's name."""
        record: dict[str, RandomFieldRecord] = {}
        contrasts = self.draws.model.contrasts.values()
        for columns, width, thresholds in zip(contrasts, self.widths, self.thresholds, strict=True):
            record[next(iter(columns))] = {
                "fwhm_mm": width,
                "fwhm_voxels": width / spacing(self.scope.store.space),
                "peak_thresholds": thresholds,
                "peak_method": min(thresholds, key=lambda method: thresholds[method]),
            }
        return record


@dataclass(frozen=True, eq=False, kw_only=True)
class Bwas(Method[_Study]):
    """A linear model on every link, with inference on its peaks and FC clusters (Gong et al. 2018, section 2.1)."""

    report = BwasReport

    resampling: _Resampling = field(default_factory=_Resampling)
    masks: Masks = field(default_factory=Masks)
    sites: Sites = field(default_factory=Sites)
    cdt: Annotated[float, Flag("Z", "Links with |z| from here on are kept and clustered.")] = 5.0
    fwhm: Annotated[float | None, Flag("MM", "The smoothness.  [default: estimated]")] = None
    search_region: Annotated[str, Flag("mask|ball")] = "mask"
    clustering: Annotated[str, Flag("connected|paired")] = "connected"
    across_phenotypes: Annotated[bool, Switch("each_phenotype", "Correct each phenotype alone.")] = True
    primary: Annotated[str | None, Flag("peak|cluster", _PRIMARY_HELP)] = None

    def __post_init__(self) -> None:
        check_positive("cdt", self.cdt)
        check_positive("fwhm", self.fwhm)
        check_choice("clustering", self.clustering, ("connected", "paired"))
        check_count("permutations", self.resampling.permutations, 0)
        if self.resampling.random_state and not self.resampling.permutations:
            warn("--random-state is not used, since nothing is drawn without --permutations. Leave it out.")
        if self.primary is not None:
            check_choice("primary correction", self.primary, PRIMARIES)
        if self.primary == "cluster" and self.cdt < LOWEST_Z and not self.resampling.permutations:
            raise InputError(
                f"Random-field theory has no p-value for clusters at a threshold under {LOWEST_Z}, so they cannot "
                "give the verdict. Give --permutations, raise --cdt, or use --primary peak."
            )

    def _draws(self, aligned: Aligned) -> Draws:
        """Choose the inference rule, and refuse a design that the chosen kind of p-value cannot serve."""
        model = aligned.model
        permutations = self.resampling.permutations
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
        if permutations:
            return Draws.checked(model, permutations, self.resampling.random_state)
        return Draws(model, permutations, self.resampling.random_state)  # the observed data alone

    def align(self, store: Store, design: Design) -> _Study:
        space = store.space
        check_choice("search region", self.search_region, ("mask", "ball") if space.kind == "volume" else ("mask",))
        if space.kind == "regions":
            raise InputError(
                f"{store.location}: bwas needs voxels or vertices, and these are regions. Use skpcr or aspu."
            )
        aligned = Aligned.of(store, design, self.masks, site_columns(self.sites, design))
        scope = aligned.scope
        seeds = self.masks.seeds(store)
        draws = self._draws(aligned)

        phenotypes = len(aligned.model.phenotypes)
        family_size = phenotypes if self.across_phenotypes else 1
        widths = [self.fwhm for _ in range(phenotypes)] if self.fwhm else smoothness(scope, draws.model)
        fields = [link_field(scope, seeds, width, family_size, self.search_region == "ball") for width in widths]
        _check_links_by_chance(fields[0], self.cdt, draws, families=phenotypes // family_size)
        subjects = len(draws.model.record["subjects_used"])
        warn_outside_validation(subjects, min(widths) / spacing(space), self.cdt, space.kind == "volume")
        thresholds = [random_field.peak_thresholds(_ALPHA) for random_field in fields]
        return _Study(scope, seeds, draws, self.budget.resources(), aligned, widths, fields, thresholds)

    def job(self, study: _Study) -> LinkPass:
        model = study.draws.model
        if Rule.ROBUST in model.rules:  # its degrees of freedom come from the noise in a sample of links
            sample = unit_edges(study.aligned.noise_sample.features[0], model.under(Rule.ROBUST).basis)
            noise = model.noise.products(sample)
        else:
            sample = np.empty((study.scope.rows, 0))
            noise = None
        tests = tuple(f_test(model, name, sample) for name in model.phenotypes)
        # The observed links are kept if they can join a cluster or be a significant peak.
        level = float(min(self.cdt, *study.peaks))
        level_key = digest(self.fwhm, self.search_region, self.across_phenotypes)
        draws = study.draws if study.draws.permutations else None
        return LinkPass(study.scope, study.seeds, model, draws, level, float(self.cdt), tests, noise, level_key)

    def test(self, study: _Study, blocks: Blocks) -> xr.Dataset:
        space = study.scope.store.space
        model = study.draws.model
        job = blocks.job
        assert isinstance(job, LinkPass)
        options = {
            "cdt": self.cdt,
            "search_region": self.search_region,
            "clustering": self.clustering,
            "across_phenotypes": self.across_phenotypes,
            "seeds": len(study.seeds),
            "targets": len(study.scope.targets),
            "primary": self.primary or DEFAULT_PRIMARY,
        }
        key = digest(job.key, options)

        judge = LinkInference(job, touching(space), study.fields, study.peaks, self.clustering, self.across_phenotypes)
        squares = total(blocks.parts("squares"))
        histogram = total(blocks.parts("histogram"))
        judged = named_task(
            f"inference-{key}", judge, blocks.parts("links"), blocks.parts("maxima"), squares, histogram
        )
        by_node = ("phenotype", "node")
        shapes: Shapes = {
            "ma": (by_node, np.int32),
            "socs": (by_node, float),
            "gtfce": (by_node, float),
            TABLES: ((), object),
        }
        variables = lazy_variables(judged, shapes, {"phenotype": len(model.phenotypes), "node": len(space)})

        provenance = study.provenance(options)
        provenance["links"] = study.links
        provenance["inference"] = study.inference_record()
        coords = node_coordinates(space, np.arange(len(space))) | phenotype_coordinates(model.record)
        result = xr.Dataset(variables, coords, result_attributes(self.name, space, key, provenance))
        result = result.transpose("node", ...)
        effects = SiteEffects.of(model)
        if effects is not None:
            by_site = partial(peaks_by_site, effects, study.scope)
            result = effects.added_to(result, named_task(f"sites-{digest(key, effects.key)}", by_site, judged))
        if len(model.phenotypes) == 1:
            result = result.squeeze("phenotype", drop=True)
        return result
