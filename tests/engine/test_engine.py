import pickle
import re
import weakref

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cwas_dask as cw
from cwas_dask.arguments.specs import Spec
from cwas_dask.cohort.cohort import store_of
from cwas_dask.cohort.store import Store
from cwas_dask.engine.block_cache import BlockCache
from cwas_dask.engine.reductions import gram
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.tiles import Scope
from cwas_dask.io.storage.location import Location
from tests import definitions, support
from tests.support import refused


@pytest.fixture
def reads(monkeypatch):
    """The number of nodes in each read of a subject's series."""
    sizes, read = [], Store.read

    def counting(self, subject, nodes, *rest):
        sizes.append(len(nodes))
        return read(self, subject, nodes, *rest)

    monkeypatch.setattr(Store, "read", counting)
    return sizes


def test_building_a_result_computes_and_writes_nothing(study, reads, tmp_path):
    def forbidden(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=forbidden):
        result = cw.correct(cw.skpcr(study.cohort, study.design, inference="permutation", cache=tmp_path / "cache"))
        lazy = [*result.data_vars.values(), cw.connectivity(study.cohort), cw.components(study.cohort)]
        repr(result)
    assert all(dask.is_dask_collection(array) for array in lazy)
    assert not reads
    with dask.config.set(scheduler=forbidden):
        cw.skpcr(study.cohort, study.design, cache=tmp_path / "cache")
    assert len(reads) == len(study.cohort.subjects)  # the sample that shows their noise
    assert not (tmp_path / "cache").exists()


def test_graph_carries_no_data(study):
    graph = dict(cw.skpcr(study.cohort, study.design).p.data.dask)
    assert len(pickle.dumps(graph)) < study.series.nbytes / 10


def test_connectivity_equals_its_definition(study):
    z, expected = cw.connectivity(study.cohort), definitions.fisher_z(study.series)
    assert z.dims == ("subject", "seed", "target")
    assert_allclose(z, expected, atol=1e-5)
    assert_allclose(z.isel(seed=[9, 2, 2], target=slice(None, None, -3)), expected[:, [9, 2, 2], ::-3], atol=1e-5)
    assert_allclose(z.sel(subject="sub-003", seed=5, target=7), expected[3, 5, 7], atol=1e-5)


def test_a_selection_costs_only_what_it_selects(study, reads):
    cw.connectivity(study.cohort).isel(subject=[1, 2], seed=4, target=slice(10, 20)).compute()
    assert sorted(reads) == [1, 1, 10, 10]


@pytest.mark.parametrize("width", [64, 7, 1])
def test_gram_does_not_depend_on_the_tiles(study, width):
    seeds = np.arange(3, 150, 9)
    reduction = GramPass(Scope(store_of(study.cohort), np.arange(24)), (Spec("laplacian"),))
    assert_array_equal(reduction(seeds[4:], width), (grams := reduction(seeds, 1024))[4:])
    weights = definitions.laplacian(definitions.grid_adjacency(study.mask))
    z = definitions.fisher_z(study.series)
    assert_allclose(grams[:, 0, :24, :24], [definitions.gram(z[:, seed], weights) for seed in seeds], atol=2e-4)


def test_the_ring_is_freed_when_its_task_ends(study, monkeypatch):
    rings, hold = [], gram.keep_buffer

    def watching(ring):
        assert all(earlier() is None for earlier in rings)
        rings.append(weakref.ref(ring.base))
        hold(ring)

    monkeypatch.setattr(gram, "keep_buffer", watching)
    cw.skpcr(study.cohort, study.design, permutations=19, cache=False, workers=2).p.compute()
    assert len(rings) > 1
    assert rings[-1]() is None


def test_too_little_memory_is_refused_with_the_least_that_works(study):
    with refused("too little memory") as error:
        cw.skpcr(study.cohort, study.design, permutations=99, memory="100MB")
    least = re.search(r"at least (\d+MB)", str(error.value))[1]
    tight = cw.skpcr(study.cohort, study.design, permutations=99, memory=least, workers=1, cache=False)
    ample = cw.skpcr(study.cohort, study.design, permutations=99, memory="4GB", workers=4, cache=False)
    with refused(least):
        cw.skpcr(study.cohort, study.design, permutations=99, memory=f"{int(least[:-2]) - 3}MB")
    assert tight.p.chunks != ample.p.chunks
    assert_array_equal(tight.null_statistic, ample.null_statistic)
    assert_array_equal(tight.p, ample.p)


def test_a_second_phenotype_reads_no_series(study, reads, tmp_path):
    def run(design, **options):
        return cw.skpcr(study.cohort, design, permutations=99, inference="permutation", **options).compute()

    second = cw.Design(study.table, test="score", covariates="age + site")
    expected = run(second, cache=False)
    run(study.design, cache=tmp_path, workers=2)
    reads.clear()
    assert_array_equal(run(second, cache=tmp_path, workers=3).p, expected.p)
    assert_array_equal(run(second, cache=tmp_path, seed_mask=np.arange(len(expected.p)) % 2 == 0).p, expected.p[::2])
    assert not reads


def test_the_cache_is_not_used_for_other_data_subjects_or_operators(study, reads, tmp_path):
    cw.components(study.cohort, cache=tmp_path / "cache").compute()
    other = support.volume_cohort(tmp_path, study.series[:, ::-1] ** 2, study.mask)
    with pytest.warns(cw.CwasWarning):
        fewer = cw.skpcr(study.cohort, cw.Design(study.table[1:], test="group"), cache=tmp_path / "cache").p
    identity = cw.components(study.cohort, operator="identity", cache=tmp_path / "cache")
    for lazy in (cw.components(other, cache=tmp_path / "cache"), identity, fewer):
        reads.clear()
        lazy.compute()
        assert reads


def test_a_damaged_cache_is_recomputed(study, tmp_path):
    expected = cw.components(study.cohort, cache=tmp_path).values
    for file in tmp_path.glob("*/*/components"):
        file.write_bytes(file.read_bytes()[:-50] + bytes(50))
    assert_array_equal(cw.components(study.cohort, cache=tmp_path), expected)


def test_shelf_serves_any_cut_of_the_seeds_it_holds(tmp_path):
    cache = BlockCache(Location.of(tmp_path))
    for seeds in (np.array([0, 2, 4, 6]), np.array([1, 3, 4]), np.array([9])):
        cache.put(seeds, {"square": seeds**2})
    held, lacking = cache.find([np.array([1, 2, 3, 4, 9]), np.array([4, 5])])
    assert held["square"].tolist() == [1, 4, 9, 16, 81]
    assert lacking is None
