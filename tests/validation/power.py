"""The power comparisons of Gong et al. (2019), sections 3.3 to 3.7, with a compact effect beside the scattered one.

python -m tests.validation.power docs/figures
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

import cwas_dask as cw
from cwas_dask.design.align import align
from cwas_dask.design.draws import Draws
from cwas_dask.methods.nodewise.aspu import adaptive_spu
from cwas_dask.methods.nodewise.lskm import score_test
from cwas_dask.methods.nodewise.mdmr import pseudo_f
from cwas_dask.methods.nodewise.skpcr import adaptive_regression, unit_components
from cwas_dask.node_analysis.residual_kernel import ResidualKernel
from cwas_dask.numerics.compiled.jit import one_thread
from cwas_dask.numerics.compiled.power_sums import POWERS
from cwas_dask.numerics.statistics.kernel_pca import choose_kernels, double_centre, kernel_matrix, leading_components
from cwas_dask.simulate.population import MODES, NETWORKS, Brain
from cwas_dask.space.operators import choose_operators, operator_matrix
from cwas_dask.space.space import Mesh, surface_space, volume_space
from tests import support

PERMUTATIONS, REPEATS = 199, 200
RIVALS = ("sKPCR", "KPCR", "MDMR", "SPU(1)", "SPU(2)", "SPU(∞)", "aSPU")
OPERATORS = ("laplacian", "normalised-laplacian", "gaussian(2)", "gaussian(4)", "gaussian(6)", "identity")
KERNELS = tuple(f"{method}, {kernel}" for method in ("sKPCR", "KPCR", "LSKM") for kernel in ("polynomial", "linear"))
RATIOS = (0, 0.01, 0.03, 0.1, 0.25)


@cache
def background(name):
    """A space, and standardised series (subject, frame, node)."""
    if name == "volume":
        rng, mask = np.random.default_rng(0), np.linalg.norm(np.indices((16, 16, 16)) - 7.5, axis=0) < 8
        brain = Brain.draw(rng, mask)
        series = np.array([brain.scan(rng, 120, rng.standard_normal((NETWORKS, 1 + MODES)), 0) for _ in range(60)])
        return volume_space(mask, np.eye(4)), stats.zscore(series, axis=1)
    folder = support.SHARED / "data/fsaverage5_rest"
    run = nib.load(next(folder.glob("*.lh.mgz"))).get_fdata(dtype="f4")[:, 0, 0].T
    space = surface_space({"L": Mesh(*nib.load(folder / "fsa5.pial.lh.gii").agg_data(("pointset", "triangle")))})
    space = space.take(np.flatnonzero(run.std(axis=0)[space.coords["vertex"]] > 0))
    return space, stats.zscore(run[:640, space.coords["vertex"]].reshape(32, 20, -1), axis=1)


@cache
def weights(name, operator):
    space = background(name)[0]
    return operator_matrix(choose_operators(operator, space)[0], space).astype(np.float32)


def drawn_for(y, seed):
    subjects = support.ids(len(y))
    model = align(cw.Design(pd.DataFrame({"participant_id": subjects, "y": y}), test="y"), subjects)
    return model.basis, Draws(model, PERMUTATIONS, seed).build()[0]


def ranks(name, z, basis, drawn, tests, degree):
    """The observed rank in each test, from the package's own tests on a seed's maps `z` (subject, target)."""
    gram = cache(lambda operator: z @ (weights(name, operator) @ z.T))

    @cache
    def spu():
        scores = drawn.distinct[0].T @ z
        powered, sums = np.ones_like(scores), []
        for _ in range(8):
            powered *= scores
            sums.append(powered.sum(axis=1))
        return adaptive_spu(drawn.expand(np.array([*sums, np.abs(scores).max(axis=1)])), POWERS)

    for test in tests:
        method, _, kernel = test.partition(", ")
        kernel = choose_kernels(f"polynomial({degree})" if kernel == "polynomial" else "linear")[0]
        if method.startswith("SPU"):
            yield round(spu()["p_spu"]["12345678∞".index(method[4])] * (PERMUTATIONS + 1))
        elif method == "aSPU":
            yield spu()["null_rank"][0]
        elif method == "MDMR":
            yield pseudo_f([ResidualKernel(double_centre(np.corrcoef(z)), basis, drawn.noise)], drawn)["null_rank"][0]
        elif method == "LSKM":
            yield score_test([ResidualKernel(kernel_matrix(gram("identity"), kernel), basis, drawn.noise)], drawn)[
                "null_rank"
            ][0]
        else:
            operator = {"sKPCR": "laplacian", "KPCR": "identity"}.get(method, method)
            vectors = leading_components(kernel_matrix(gram(operator), kernel), (len(z) - 2) // 2)
            yield adaptive_regression(unit_components(vectors[None], basis), drawn)["null_rank"][0]


def power(name, pattern, share, degree, tests, repeats=REPEATS, ratios=RATIOS):
    """Power by signal-to-noise ratio. As in the paper, the signal is added to a random seed's standardised links."""
    space, series = background(name)
    points = np.stack([space.coords[axis] for axis in "xyz"], axis=1)
    rng, hits = np.random.default_rng([degree, round(100 * share)]), np.zeros((len(ratios), len(tests)))
    with one_thread():
        for repeat in range(repeats):
            seed, centre = rng.integers(len(space), size=2)
            r = (series[:, None, :, seed] @ series)[:, 0] / series.shape[1]
            r[:, seed] = r[:, seed - 1]
            noise, y = stats.zscore(np.arctanh(r.clip(-0.9999, 0.9999))), rng.standard_normal(len(series))
            distance = (
                np.linalg.norm(points - points[centre], axis=1) if pattern == "compact" else rng.random(len(space))
            )
            links, drawing = distance.argsort()[: round(share * len(space))], drawn_for(y, repeat)
            for row, ratio in enumerate(ratios):
                z = noise.copy()
                z[:, links] = stats.zscore(z[:, links] + ratio**0.5 * stats.zscore(y**degree)[:, None])
                hits[row] += np.fromiter(ranks(name, z, *drawing, tests, degree), int) <= 0.05 * (PERMUTATIONS + 1)
    return pd.DataFrame(hits / repeats, ratios, tests)


def noise_components(effect, counts=(10, 25, 50, 75, 100)):
    """Section 3.6: ten of 200 subjects' components carry the effect, and more and more are used."""
    rng, hits = np.random.default_rng(0), np.zeros((len(counts), 2))
    with one_thread():
        for repeat in range(REPEATS):
            y, x = rng.standard_normal(200), rng.standard_normal((200, 100))
            x[:, :10] += effect * y[:, None]
            basis, drawn = drawn_for(y, repeat)
            r2 = np.cumsum((np.linalg.qr(x - x.mean(axis=0)).Q.T @ drawn.distinct[0, :, 0]) ** 2)
            for row, k in enumerate(counts):
                rank = adaptive_regression(unit_components(x[None, :, :k], basis), drawn)["null_rank"][0]
                f = r2[k - 1] / k / ((1 - r2[k - 1]) / (199 - k))
                hits[row] += [rank <= 0.05 * (PERMUTATIONS + 1), stats.f.sf(f, k, 199 - k) <= 0.05]
    return pd.DataFrame(hits / REPEATS, counts, ["adaptive regression", "F test"])


def draw(file, panels, columns, label):
    import matplotlib.pyplot as plt

    rows = len(panels) // columns
    figure, axes = plt.subplots(
        rows, columns, figsize=(3.2 * columns + 1.8, 2.8 * rows), sharey=True, layout="constrained"
    )
    for axis, (title, table) in zip(axes.flat, panels.items(), strict=True):
        print(f"\n{title}\n{table.round(2).to_string()}")
        for test, marker in zip(table, "osD^v<>", strict=False):
            axis.plot(range(len(table)), table[test], marker=marker, markersize=4, label=test)
        axis.axhline(0.05, color="grey", linestyle=":")
        axis.set_xticks(range(len(table)), [f"{value:g}" for value in table.index])
        axis.set_title(title, fontsize=10)
    figure.supxlabel(label, fontsize=11)
    figure.supylabel("Power at p ≤ 0.05", fontsize=11)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(file, dpi=90)


def main(folder):
    patterns, ratio = ("scattered", "compact"), "Signal variance / noise variance in the affected links (uneven steps)"
    places = {"volume": "Simulated volume", "surface": "Real fsaverage5 run"}
    with ProcessPoolExecutor() as pool:
        linear = {
            f"{place}\n{pattern}, {share:.0%} of links": pool.submit(power, name, pattern, share, 1, RIVALS)
            for name, place in places.items()
            for pattern in patterns
            for share in (0.02, 0.2)
        }
        curved = {
            f"Degree {degree}\n{pattern}, 10% of links": pool.submit(power, "volume", pattern, 0.1, degree, KERNELS)
            for degree in (2, 3)
            for pattern in patterns
        }
        operators = {
            f"{pattern}, {share:.0%} of links": pool.submit(power, "volume", pattern, share, 1, OPERATORS)
            for pattern in patterns
            for share in (0.02, 0.2)
        }
        noise = {f"Effect {effect:g}": pool.submit(noise_components, effect) for effect in (0, 0.03, 0.06, 0.09)}
        figures = {"linear": linear, "kernels": curved, "operators": operators, "components": noise}
        for name, futures in figures.items():
            panels = {title: future.result() for title, future in futures.items()}
            draw(folder / f"power-{name}.png", panels, 4, "Components used" if futures is noise else ratio)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
