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
from cwas_dask.engine.graph import Blocks
from cwas_dask.engine.reductions.factored import form_of
from cwas_dask.errors import InputError, check_count, counted, listing, warn
from cwas_dask.keys import digest
from cwas_dask.methods.nodewise.phewas import phenome_job, phenome_results
from cwas_dask.methods.nodewise.phewas.panel import Panel, read_panel
from cwas_dask.methods.nodewise.phewas.rule_choice import with_rules
from cwas_dask.node_analysis.components import ComponentOptions
from cwas_dask.node_analysis.node_method import NodeMethod
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.statistics.fdr import adjust
from cwas_dask.results.attributes import PENDING, labelled, node_coordinates, phenotype_coordinates, result_attributes
from cwas_dask.study.study import Aligned, Study

_USUAL_MOST, _FEWEST_EXCEEDANCES, _PERMUTATIONS_PER_EXCEEDANCE = 50_000, 10, 200
_PHENOTYPES_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class PanelStudy(Study):
    panel: Panel


def _adjust_each(p: np.ndarray) -> np.ndarray:
    return np.array([adjust(own) for own in p])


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
    """Test each node against many phenotypes by sKPCR, with one set of components. Nothing is computed yet.

    The design's `test` may be a pattern such as ``"y*"``, or a file of names. A missing value drops its subject for
    that phenotype alone, and a column that cannot be tested is listed with its reason. A tabulated law screens every
    test, and draws give the p of those that pass. The other options are those of `skpcr`.

    Parameters
    ----------
    max_permutations
        The most draws of one test, by default 50,000. The smallest p-value is 1 / (max_permutations + 1).
    permutations
        How precise the p-values from draws are: one near 0.005 gets about this many, and at least 2,000.

    Returns
    -------
    xarray.Dataset
        Lazy ``statistic``, ``p``, ``p_fdr`` (across phenotypes), ``p_fdr_within``, ``confirmed`` (whether p is from
        draws) and ``draws``, each (phenotype, node); each phenotype's ``n``; and ``reason(skipped)`` if any are.
    """

    report = PhewasReport

    max_permutations: Annotated[int | None, Flag("N", "The most draws of one test.  [default: 50000]")] = None

    def align(self, store: Store, design: Design) -> Study:
        asked, options, scans = question_of(design), self.resampling, store.covariates()
        source, seeds, resources = asked.table.name, self.masks.seeds(store), self.budget.resources()
        counts = (
            check_count("permutations", options.permutations, 1),
            check_count("random_state", options.random_state, 0),
        )
        if asked.joint or not asked.terms:
            raise InputError(f"{source}: phewas tests columns one by one. Name them with --test, and without --joint.")
        model = align(untested(design), store.subjects, scans, needs_test=False)
        aligned = Aligned(model, self.masks.scope(store, store.positions(model.scans), model.visits))
        with one_thread():
            panel = read_panel(asked, model, store.subjects, scans)
            terms = [*panel.terms, *model.record["terms"]]
            panel, rule = with_rules(panel, model, options.inference, lambda: aligned.noise_sample, self.obstacle)
        reasons = listing((f"{name!r} ({why})" for name, why in panel.skipped.items()), 5)
        if not panel.phenotypes:
            raise InputError(f"{source}: no column can be tested: {reasons}. Mend them, or name others.")
        if len(panel.skipped) > len(asked.passed_over):
            warn(f"{source}: {counted(len(panel.skipped), 'column')} cannot be tested: {reasons}.")
        record = model.record | {"test": list(rule["used"]), "terms": terms}
        each_rule = {each.robust: each for each in panel.phenotypes}
        model = replace(
            model,
            phenotypes={each.name: each.filled()[:, :1] for each in each_rule.values()},
            robust=frozenset(each.name for each in each_rule.values() if each.robust),
            record=record | {"inference_rule": rule, "skipped": panel.skipped},
        )
        return self.on(PanelStudy(aligned.scope, seeds, Draws(model, *counts), resources, panel))

    def job(self, study: Study) -> phenome_job.PhenomeJob:
        assert isinstance(study, PanelStudy)
        model, permutations = study.draws.model, study.draws.permutations
        asked = self.max_permutations
        return phenome_job.PhenomeJob(
            self.source(study),
            model,
            study.panel,
            halved=self.components is None,
            enough=max(_FEWEST_EXCEEDANCES, permutations // _PERMUTATIONS_PER_EXCEEDANCE),
            most=max(_USUAL_MOST, permutations)
            if asked is None
            else check_count("max_permutations", asked, permutations),
            random_state=study.draws.random_state,
        )

    def test(self, study: Study, blocks: Blocks) -> xr.Dataset:
        job, seeds, space = blocks.job, study.seeds, study.scope.store.space
        assert isinstance(job, phenome_job.PhenomeJob)
        options = job.options() | {"seeds": len(seeds), "targets": len(study.scope.targets)}
        options |= {} if study.scope.fisher else {"connectivity": "r", "form": form_of(job.reduction)}
        record = study.provenance(options) | {"options": options}
        maps = {name: each.T for name, each in blocks.variables().items()}
        p, phenotypes = maps["p"], job.panel.phenotypes
        variables: dict[str, Any] = maps | {
            "confirmed": maps["draws"] > 0,
            "p_fdr": (p.dims, p.data.rechunk(-1).map_blocks(adjust, meta=p.data._meta)),
            "p_fdr_within": (
                p.dims,
                p.data.rechunk((_PHENOTYPES_AT_ONCE, -1)).map_blocks(_adjust_each, meta=p.data._meta),
            ),
            "neighbours": (("node", "neighbour"), space.neighbours[seeds]),
            "n": ("phenotype", [each.n for each in phenotypes]),
            "components": ("phenotype", [law.count for law in job.laws]),
        }
        coords = phenotype_coordinates(record) | node_coordinates(space, seeds)
        coords["kind"] = "phenotype", np.array([each.kind for each in phenotypes], object)
        if skipped := job.panel.skipped:
            coords |= labelled({"skipped": list(skipped)}) | {
                "reason": ("skipped", np.array([*skipped.values()], object))
            }
        attrs = result_attributes(self.name, space, digest(job.key, seeds, skipped), record)
        attrs["summary"] = f"{self.name} of {counted(len(phenotypes), 'phenotype')}. {PENDING}"
        return xr.Dataset(variables, coords, attrs | {"solver": job.source.solver})
