"""The Gram reduction of Pearson's r, with no correlation computed: its time is linear in the nodes.

With subject i's series Xᵢ (frame, target) and the seed's xᵢ (frame), the seed's map is rᵢ = Xᵢᵀ·xᵢ. So entry (i, j) of
the Gram matrix is

    rᵢᵀ·W·rⱼ = xᵢᵀ·Cᵢⱼ·xⱼ,  where  Cᵢⱼ = Xᵢ·W·Xⱼᵀ (frame, frame)

and C is the same for every seed. It is computed once, in panels of some subjects' rows, and only for j ≥ i. Fisher's z
is not linear in r, so it has no such form.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from dask.delayed import Delayed

from cwas_dask.arguments.specs import Spec
from cwas_dask.engine.client import Resources
from cwas_dask.engine.memory import Need, task_budget
from cwas_dask.engine.named_tasks import named_task
from cwas_dask.engine.rates import Cost, reading, typical_time
from cwas_dask.engine.reductions.gram import GramPass
from cwas_dask.engine.tiles import Scope
from cwas_dask.numerics.compiled.gram_sums import EXTRA_ROWS
from cwas_dask.numerics.compiled.jit import kernel

_PANEL_BYTES = 2**28  # of the series of a panel's subjects
_FEWEST_PANELS = 16
# The products of so many seeds and so many rows of C stay in the second-level cache.
_SEEDS_AT_ONCE = 256
_ROWS_AT_ONCE = 512
_GAIN_OF_PAIRS = 1.7  # the direct form's speed with 16-bit integers, over that with float32
_WORTH_FACTORING = 1.2  # the direct form's kernels run nearer the processor's peak
_COPIES = 3  # of C on a worker: its own panels, those that it is sent, and the messages that bring them


class Factors(list[tuple[np.ndarray, np.ndarray]]):
    """For each panel of subjects, a pair: its rows of C, and its rows of Xᵢ·W·1.

    They are (operator, the panel's frame, every frame from the panel's first on) and (operator, the panel's frame).
    """


def _starts(scope: Scope) -> np.ndarray:
    """Where each subject's frames begin when all subjects' are stacked, and last the total."""
    return np.concatenate([[0], np.cumsum(scope.ranks, dtype=np.int64)])


def _panels(scope: Scope) -> list[np.ndarray]:
    """The subjects of each panel, as positions in the scope."""
    series_bytes = 4 * int(_starts(scope)[-1]) * len(scope.targets)
    count = max(_FEWEST_PANELS, -(-series_bytes // _PANEL_BYTES))
    return np.array_split(np.arange(len(scope.subjects)), min(count, len(scope.subjects)))


def _panel_shapes(scope: Scope) -> list[tuple[int, int]]:
    """The rows and columns of C in each panel: its subjects' frames, by those and all later subjects' frames."""
    starts = _starts(scope)
    shapes = []
    for panel in _panels(scope):
        first_frame = starts[panel[0]]
        shapes.append((int(starts[panel[-1] + 1] - first_frame), int(starts[-1] - first_frame)))
    return shapes


def _factor_bytes(scope: Scope) -> int:
    """The bytes of one operator's C."""
    return sum(4 * rows * columns for rows, columns in _panel_shapes(scope))


def _fixed(scope: Scope, operators: int) -> int:
    """The bytes of the factors, of the series from which a panel of them is made, and of the forms' work."""
    frames = int(_starts(scope)[-1])
    panel_frames = max(rows for rows, _ in _panel_shapes(scope))
    series = 4 * len(scope.targets) * (operators * panel_frames + 3 * int(scope.ranks.max()))
    work = 4 * frames * (scope.store.layout.chunk_nodes + panel_frames) + 12 * _SEEDS_AT_ONCE * len(scope.subjects) ** 2
    return operators * _COPIES * _factor_bytes(scope) + series + work


def _among_targets(scope: Scope, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each seed's position among the targets, and whether it is a target at all. If not, it gets a nearby position."""
    positions = np.searchsorted(scope.targets, seeds).clip(max=len(scope.targets) - 1)
    return positions, scope.targets[positions] == seeds


def direct_cost(scope: Scope, seeds: int, operators: int = 1) -> float:
    """The direct form's time, in float32 flops."""
    flops = float(seeds) * len(scope.targets) * (2 * int(_starts(scope)[-1]) + operators * len(scope.subjects) ** 2)
    return flops / (_GAIN_OF_PAIRS if GramPass(scope, ()).pairs else 1)


def form_of(reduction: object) -> str:
    return "factored" if isinstance(reduction, FactoredPass) else "direct"


def saving(scope: Scope, seeds: int, resources: Resources, operators: int = 1) -> float:
    """The direct form's cost over the factored form's; 0 where that is not exact, or would not fit the memory."""
    if scope.store.holds_matrices or scope.store.has_gaps or _fixed(scope, operators) > 0.8 * task_budget(resources):
        return 0
    flops = operators * float(_starts(scope)[-1]) ** 2 * (len(scope.targets) + seeds)
    return direct_cost(scope, seeds, operators) / flops


def on_r(scope: Scope, seeds: int, resources: Resources, operators: int = 1) -> Scope:
    """The scope of Pearson's r, in the cheaper form."""
    scope = replace(scope, fisher=False)
    return replace(scope, factored=saving(scope, seeds, resources, operators) > _WORTH_FACTORING)


def gram_pass(scope: Scope, operators: tuple[Spec, ...]) -> GramPass:
    """The Gram reduction, in the form that the scope asks for."""
    if scope.factored:
        return FactoredPass(scope, operators)
    return GramPass(scope, operators)


@kernel
def _add_forms(products: np.ndarray, series: np.ndarray, owners: np.ndarray, forms: np.ndarray) -> None:
    """Sum `products` times `series`, both (frame, seed), over each subject's frames, into `forms` (subject, seed).

    `owners` gives each frame's subject. In NumPy: ``np.add.at(forms, owners, products * series)``.
    """
    for frame in range(len(products)):
        subject_forms = forms[owners[frame]]
        for seed in range(products.shape[1]):
            subject_forms[seed] += products[frame, seed] * series[frame, seed]


def _forms(factors: np.ndarray, first: int, series: np.ndarray, owners: np.ndarray, forms: np.ndarray) -> None:
    """Add xᵢᵀ·Cᵢⱼ·xⱼ to `forms` (subject j, seed), for one subject i and each j from i on.

    `factors` holds those Cᵢⱼ side by side. `series` (frame, seed) stacks all subjects, and i's frames begin at `first`.
    """
    subject_series = series[first : first + len(factors)]
    for start in range(0, factors.shape[1], _ROWS_AT_ONCE):
        frames = slice(first + start, first + start + _ROWS_AT_ONCE)
        products = factors[:, start : start + _ROWS_AT_ONCE].T @ subject_series
        _add_forms(products, series[frames], owners[frames], forms)


@dataclass(frozen=True, eq=False)
class FactoredPass(GramPass):
    """The same matrices as `GramPass` gives for Pearson's r, computed from C."""

    passes = 0

    @property
    def shared(self) -> bool:
        return False

    @property
    def prepared(self) -> Delayed:
        """The `Factors`, which every block is given. Each panel is a task."""
        panels = [
            named_task(f"factors-{number}-{self.key}", partial(self._panel, panel))
            for number, panel in enumerate(_panels(self.scope))
        ]
        return named_task(f"factors-{self.key}", Factors, panels)

    def preparing_costs(self) -> list[Cost]:
        """Each panel's cost. It reads its subjects and then every later one, and a target costs what a seed does."""
        scope = self.scope
        per_product = self.seconds_per_seed() * len(scope.targets) / (float(_starts(scope)[-1]) ** 2 / 2)
        costs = []
        for panel, (rows, columns) in zip(_panels(scope), _panel_shapes(scope), strict=True):
            multiplying = Cost(float(rows) * float(columns) * per_product)
            reading_panel = reading(Scope(scope.store, scope.subjects[panel]), scope.targets)
            reading_later = reading(Scope(scope.store, scope.subjects[panel[0] :]), scope.targets)
            costs.append(multiplying + reading_panel + reading_later)
        return costs

    def block_reading(self, seeds: np.ndarray) -> Cost:
        """The cost of reading a block's seeds and their neighbours, which is all that it reads."""
        positions, is_target = _among_targets(self.scope, seeds)
        near = np.concatenate([positions, *(matrix[positions[is_target]].indices for matrix in self._matrices)])
        return reading(self.scope, np.union1d(self.scope.targets[near], seeds))

    def need(self, width: int) -> Need:
        fixed = _fixed(self.scope, len(self.operators)) + 64 * sum(matrix.nnz for matrix in self._matrices)
        return Need(fixed, 4 * int(_starts(self.scope)[-1]) + 96 * int(self.scope.ranks.max())) + self.output

    def _panel(self, panel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One entry of `Factors`: Cᵢⱼ = Xᵢ·W·Xⱼᵀ and Xᵢ·W·1, for the subjects i of a panel."""
        store = self.scope.store
        subjects = self.scope.subjects
        targets = self.scope.targets
        starts = _starts(self.scope)[panel[0] :] - _starts(self.scope)[panel[0]]
        matrices = [matrix.astype(np.float32) for matrix in self._matrices]

        weighted = np.empty((len(matrices), starts[len(panel)], len(targets)), np.float32)  # Xᵢ·W
        for subject, series in enumerate(store.read_each(subjects[panel], targets)):
            for out, matrix in zip(weighted, matrices, strict=True):
                out[starts[subject] : starts[subject + 1]] = (matrix @ series.T).T

        factors = np.zeros((*weighted.shape[:2], starts[-1]), np.float32)
        tile = np.empty((starts[-1], store.layout.chunk_nodes), np.float32)  # every Xⱼ, at some targets
        for start, stop in pairwise(self.scope.bounds(store.layout.chunk_nodes)):
            for subject, series in enumerate(store.read_each(subjects[panel[0] :], targets[start:stop])):
                tile[starts[subject] : starts[subject + 1], : stop - start] = series
            for out, rows in zip(factors, weighted, strict=True):
                out += rows[:, start:stop] @ tile[:, : stop - start].T
        return factors, weighted.sum(axis=2, dtype=np.float64).astype(np.float32)

    def _read(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The seeds' series (frame, seed), and the value of W·r at the seed itself (operator, subject, seed).

        That value is 0 for a seed that is not a target.
        """
        scope = self.scope
        starts = _starts(scope)
        positions, is_target = _among_targets(scope, seeds)
        seed_rows = [matrix[positions].multiply(is_target[:, None]).tocsr() for matrix in self._matrices]  # of each W
        near = np.unique(np.concatenate([positions, *(rows.indices for rows in seed_rows)]))
        seed_rows = [rows[:, near].astype(np.float32) for rows in seed_rows]
        nodes = np.union1d(scope.targets[near], seeds)
        seed_columns = np.searchsorted(nodes, seeds)
        near_columns = np.searchsorted(nodes, scope.targets[near])

        series = np.empty((starts[-1], len(seeds)), np.float32)
        at_seed = np.empty((len(seed_rows), len(scope.subjects), len(seeds)))
        for subject, values in enumerate(scope.store.read_each(scope.subjects, nodes)):
            seed_series = values[:, seed_columns]
            series[starts[subject] : starts[subject + 1]] = seed_series
            for operator, rows in enumerate(seed_rows):
                at_seed[operator, subject] = np.einsum("vt,tv->v", rows @ values.T[near_columns], seed_series)
        return series, at_seed

    def __call__(self, seeds: np.ndarray, width: int, factors: Factors | None = None) -> np.ndarray:
        """The Gram matrices (seed, operator, n + 2, n + 2), as `GramPass` defines them."""
        scope = self.scope
        starts = _starts(scope)
        panels = _panels(scope)
        subjects = len(scope.subjects)
        factors = factors or Factors(map(self._panel, panels))
        series, at_seed = self._read(seeds)
        owners = np.repeat(np.arange(subjects), scope.ranks)  # each frame's subject
        positions, is_target = _among_targets(scope, seeds)

        size = subjects + EXTRA_ROWS
        out = np.empty((len(seeds), len(self.operators), size, size), np.float32)
        for operator, matrix in enumerate(self._matrices):
            with_ones = np.concatenate([sums[operator] for _, sums in factors])  # Xᵢ·W·1
            diagonal = matrix.diagonal()[positions] * is_target
            row_sums = matrix.sum(axis=1)[positions] * is_target
            for start in range(0, len(seeds), _SEEDS_AT_ONCE):
                batch = slice(start, start + _SEEDS_AT_ONCE)
                batch_series = np.ascontiguousarray(series[:, batch])
                forms = np.zeros((subjects, subjects, batch_series.shape[1]), np.float32)  # xᵢᵀ·Cᵢⱼ·xⱼ, for j ≥ i
                for panel, (panel_factors, _) in zip(panels, factors, strict=True):
                    for subject in panel:
                        first, last = starts[subject : subject + 2] - starts[panel[0]]
                        subject_factors = panel_factors[operator, first:last, first:]
                        _forms(subject_factors, starts[subject], batch_series, owners, forms[subject])
                map_sums = [with_ones[first:last] @ batch_series[first:last] for first, last in pairwise(starts)]
                out[batch, operator] = _finished(
                    np.ascontiguousarray(forms.transpose(2, 0, 1)),
                    np.ascontiguousarray(at_seed[operator, :, batch].T - diagonal[batch, None] / 2),
                    np.ascontiguousarray(np.stack(map_sums, axis=1) - row_sums[batch, None], np.float64),
                    matrix.sum(),
                )
        return scope.visits.of_grams(out) if scope.visits else out

    def seconds_per_seed(self) -> float:
        """Time the forms on a part of C, and scale that up to its whole upper triangle."""
        frames = int(_starts(self.scope)[-1])
        rank = int(self.scope.ranks.mean())
        factors = np.full((rank, 2048), 0.1, np.float32)
        series = np.full((2048 + rank, _SEEDS_AT_ONCE), 0.1, np.float32)
        owners = np.zeros(len(series), int)
        trial = partial(_forms, factors, 0, series, owners, np.zeros((1, _SEEDS_AT_ONCE), np.float32))
        return typical_time(trial) / factors.size / _SEEDS_AT_ONCE * frames**2 / 2


@kernel
def _centre(upper: np.ndarray, local: np.ndarray, means: np.ndarray, out: np.ndarray) -> None:
    """Put each seed's whole, centred matrix in `out`, and add its rows' means before centring to `means`.

    In NumPy, for one seed, with `means` zero at first:

        gram = np.triu(upper) + np.triu(upper, 1).T - local[:, None] - local
        means += gram.mean(axis=1)
        out[:n, :n] = gram - means[:, None] - means + gram.mean()
    """
    count = upper.shape[1]
    for seed in range(len(upper)):
        mean = 0.0
        for i in range(count):
            row_sum = 0.0
            for j in range(count):
                out[seed, i, j] = value = upper[seed, min(i, j), max(i, j)]
                row_sum += value - local[seed, i] - local[seed, j]
            means[seed, i] += row_sum / count
            mean += row_sum / count**2
        for i in range(count):
            shift = mean - local[seed, i] - means[seed, i]
            for j in range(count):
                out[seed, i, j] += shift - local[seed, j] - means[seed, j]


def _finished(upper: np.ndarray, local: np.ndarray, ones: np.ndarray, total: float) -> np.ndarray:
    """Turn the upper triangles (seed, subject, subject) of rᵢᵀ·W·rⱼ into the matrices that `GramPass` defines.

    A seed's r with itself is 1 in those maps and must be 0. Subtracting `local` (seed, subject) from each row and each
    column corrects that. `ones` (seed, subject) is rᵢᵀ·W·1, and `total` is 1ᵀ·W·1.
    """
    seeds, count = local.shape
    means = np.zeros_like(local)
    out = np.empty((seeds, count + EXTRA_ROWS, count + EXTRA_ROWS), np.float32)
    _centre(upper, local, means, out)
    for row, products in enumerate((means, ones), count):
        out[:, row, :count] = out[:, :count, row] = products - products.mean(axis=1, keepdims=True)
        out[:, row, count] = out[:, count, row] = products.mean(axis=1)
    out[:, -1, -1] = total
    return out
