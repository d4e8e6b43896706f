"""sKPCR of many phenotypes, each on its own subjects."""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import xarray as xr

from cwas_dask.arguments.options import Flag
from cwas_dask.cohort.store import Store
from cwas_dask.design.align import align
from cwas_dask.design.design import Design, question_of, untested
from cwas_dask.design.draws import Draws
from cwas_dask.design.model import Model, Rule
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.reductions.factored import form_of
from cwas_dask.errors import InputError, check_count, counted, listing, warn
from cwas_dask.keys import digest
from cwas_dask.methods.nodewise.phewas import phenome_job, phenome_results
from cwas_dask.methods.nodewise.phewas.panel import Panel, read_panel, with_rules
from cwas_dask.node_analysis.components import ComponentOptions
from cwas_dask.node_analysis.node_method import NodeMethod
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.provenance import Provenance
from cwas_dask.results.attributes import PENDING, labelled, node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.study.study import Aligned, Study

_DEFAULT_MAX_PERMUTATIONS = 50_000
_FEWEST_EXCEEDANCES = 10
_PERMUTATIONS_PER_EXCEEDANCE = 200
_PHENOTYPES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class PanelStudy(Study):
    """A study whose phenotypes are in a panel, since they do not share their subjects."""

    panel: Panel


def _fdr_within_phenotypes(p: np.ndarray) -> np.ndarray:
    """Adjust each row of `p` (phenotype, node) on its own."""
    return np.array([adjust(row) for row in p])


def _with_rules_of(panel: Panel, model: Model) -> Model:
    """The model with one phenotype to stand for each rule in use, so that components are made for those rules."""
    examples = {phenotype.rule: phenotype for phenotype in panel.phenotypes}
    return replace(
        model,
        phenotypes={phenotype.name: phenotype.filled()[:, :1] for phenotype in examples.values()},
        robust=frozenset(phenotype.name for rule, phenotype in examples.items() if rule is Rule.ROBUST),
    )


class PhewasReport(phenome_results.PhenomeResults):
    """What a report says of this method."""

    title = "PheWAS"
    sentence = (
        "Each node's connectivity was tested by structured kernel principal component regression (Gong et al., 2019), "
        "with up to {components} components (kernel: {kernel}; operator: {operator}; {solver} solver) that were "
        "computed once from all subjects. Each phenotype was tested in the subjects who had it. A tabulated law "
        "screened the tests, and those that passed got their p from draws, which stopped at {exceedances} exceedances "
        "or {max_permutations:,} draws (Besag and Clifford, 1991). We controlled the false discovery rate within and "
        "across phenotypes (Benjamini and Hochberg, 1995)."
    )
    references = {
        "Gong et al., 2019": "A powerful and efficient multivariate approach for voxel-level connectome-wide "
        "association studies. NeuroImage. doi:10.1016/j.neuroimage.2018.12.032.",
        "Besag and Clifford, 1991": "Sequential Monte Carlo p-values. Biometrika 78:301.",
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class Phewas(ComponentOptions, NodeMethod):
    """Test each node against many phenotypes by sKPCR, with one set of components."""

    report = PhewasReport

    max_permutations: Annotated[int | None, Flag("N", "The most draws of one test.  [default: 50000]")] = None

    def align(self, store: Store, design: Design) -> Study:
        asked = question_of(design)
        source = asked.table.name
        scans = store.covariates()
        seeds = self.masks.seeds(store)
        resources = self.budget.resources()
        permutations = check_count("permutations", self.resampling.permutations, 1)
        random_state = check_count("random_state", self.resampling.random_state, 0)
        if asked.joint or not asked.terms:
            raise InputError(f"{source}: phewas tests columns one by one. Name them with --test, and without --joint.")
        model = align(untested(design), store.subjects, scans, needs_test=False)
        aligned = Aligned(model, self.masks.scope(store, store.positions(model.scans), model.visits))
        with one_thread():
            panel = read_panel(asked, model, store.subjects, scans)
            model = replace(model, record={**model.record, "terms": [*panel.terms, *model.record["terms"]]})
            inference = self.resampling.inference
            panel, rule_record = with_rules(panel, model, inference, lambda: aligned.noise_sample, self.obstacle)
        reasons = listing((f"{name!r} ({why})" for name, why in panel.skipped.items()), 5)
        if not panel.phenotypes:
            raise InputError(f"{source}: no column can be tested: {reasons}. Mend them, or name others.")
        if len(panel.skipped) > len(asked.passed_over):
            warn(f"{source}: {counted(len(panel.skipped), 'column')} cannot be tested: {reasons}.")
        record: Provenance = {
            **model.record,
            "test": list(rule_record["used"]),
            "inference_rule": rule_record,
            "skipped": dict(panel.skipped),
        }
        draws = Draws(_with_rules_of(panel, replace(model, record=record)), permutations, random_state)
        return self.on(PanelStudy(aligned.scope, seeds, draws, resources, panel))

    def job(self, study: Study) -> phenome_job.PhenomeJob:
        assert isinstance(study, PanelStudy)
        permutations = study.draws.permutations
        if self.max_permutations is None:
            max_permutations = max(_DEFAULT_MAX_PERMUTATIONS, permutations)
        else:
            max_permutations = check_count("max_permutations", self.max_permutations, permutations)
        return phenome_job.PhenomeJob(
            self.source(study),
            study.draws.model,
            study.panel,
            halved=self.components is None,
            exceedances=max(_FEWEST_EXCEEDANCES, permutations // _PERMUTATIONS_PER_EXCEEDANCE),
            max_permutations=max_permutations,
            random_state=study.draws.random_state,
        )

    def test(self, study: Study, blocks: Blocks) -> xr.Dataset:
        job = blocks.job
        seeds = study.seeds
        space = study.scope.store.space
        assert isinstance(job, phenome_job.PhenomeJob)
        options = job.options() | {"seeds": len(seeds), "targets": len(study.scope.targets)}
        if not study.scope.fisher:
            options |= {"connectivity": "r", "form": form_of(job.reduction)}
        record = study.provenance(options) | {"options": options}
        maps = {name: variable.T for name, variable in blocks.variables().items()}
        p = maps["p"]
        phenotypes = job.panel.phenotypes
        variables: dict[str, Any] = maps | {
            "confirmed": maps["draws"] > 0,
            "p_fdr": (p.dims, p.data.rechunk(-1).map_blocks(adjust, meta=p.data._meta)),
            "p_fdr_within": (
                p.dims,
                p.data.rechunk((_PHENOTYPES_AT_ONCE, -1)).map_blocks(_fdr_within_phenotypes, meta=p.data._meta),
            ),
            "neighbours": (("node", "neighbour"), space.neighbours[seeds]),
            "n": ("phenotype", [phenotype.n for phenotype in phenotypes]),
            "components": ("phenotype", [law.count for law in job.laws]),
        }
        coords = phenotype_coordinates(record) | node_coordinates(space, seeds)
        coords["kind"] = "phenotype", np.array([phenotype.kind for phenotype in phenotypes], object)
        skipped = job.panel.skipped
        if skipped:
            coords |= labelled({"skipped": list(skipped)})
            coords["reason"] = "skipped", np.array(list(skipped.values()), object)
        attrs = result_attributes(self.name, space, digest(job.key, seeds, skipped), record)
        attrs["summary"] = f"{self.name} of {counted(len(phenotypes), 'phenotype')}. {PENDING}"
        return xr.Dataset(variables, coords, attrs | {"solver": job.source.solver})
