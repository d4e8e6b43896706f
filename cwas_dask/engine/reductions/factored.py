"""The Gram reduction of Pearson's r, with no correlation computed: its time is linear in the nodes.

With subject i's series Xᵢ (frame, target) and the seed's xᵢ, the map is Xᵢᵀ·xᵢ. So the Gram matrix is xᵢᵀ·Cᵢⱼ·xⱼ, where
Cᵢⱼ = Xᵢ·W·Xⱼᵀ is the same for every seed.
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

_PANEL_BYTES, _FEWEST_PANELS = 2**28, 16
_SEEDS_AT_ONCE, _ROWS_AT_ONCE = 256, 512  # their products then stay in the second-level cache
_GAIN_OF_PAIRS = 1.7  # the direct form's speed with 16-bit integers, over that with float32
_WORTH_FACTORING = 1.2  # the direct form's kernels run nearer the processor's peak
_COPIES = 3  # of C on a worker: its own panels, those that it is sent, and the messages that bring them


class Factors(list[tuple[np.ndarray, np.ndarray]]):
    """For each panel of subjects: C (operator, its frames, all from its first on), and Xᵢ·W·1 (operator, frame)."""


def _starts(scope: Scope) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(scope.ranks, dtype=np.int64)])


def _panels(scope: Scope) -> list[np.ndarray]:
    count = max(_FEWEST_PANELS, -(-4 * int(_starts(scope)[-1]) * len(scope.targets) // _PANEL_BYTES))
    return np.array_split(np.arange(len(scope.subjects)), min(count, len(scope.subjects)))


def _factor_bytes(scope: Scope) -> int:
    starts = _starts(scope)
    return sum(
        4 * int(starts[own[-1] + 1] - starts[own[0]]) * int(starts[-1] - starts[own[0]]) for own in _panels(scope)
    )


def _fixed(scope: Scope, operators: int) -> int:
    """The bytes of the factors, of the series from which a panel of them is made, and of the forms' work."""
    starts, subjects = _starts(scope), len(scope.subjects)
    panel = max(int(starts[own[-1] + 1] - starts[own[0]]) for own in _panels(scope))
    series = 4 * len(scope.targets) * (operators * panel + 3 * int(scope.ranks.max()))
    work = 4 * int(starts[-1]) * (scope.store.layout.chunk_nodes + panel) + 12 * _SEEDS_AT_ONCE * subjects**2
    return operators * _COPIES * _factor_bytes(scope) + series + work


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
    return (FactoredPass if scope.factored else GramPass)(scope, operators)


@kernel
def _add_forms(products: np.ndarray, series: np.ndarray, owners: np.ndarray, forms: np.ndarray) -> None:
    """Add each frame's `products` times `series` (frame, seed) to its owner's row of `forms` (subject, seed)."""
    for frame in range(len(products)):
        own = forms[owners[frame]]
        for seed in range(products.shape[1]):
            own[seed] += products[frame, seed] * series[frame, seed]


def _forms(own: np.ndarray, first: int, series: np.ndarray, owners: np.ndarray, forms: np.ndarray) -> None:
    """Add xᵢᵀ·Cᵢⱼ·xⱼ for a subject i, whose frames begin at `first`, and each j from i on. `own` is those Cᵢⱼ."""
    for low in range(0, own.shape[1], _ROWS_AT_ONCE):
        rows = slice(first + low, first + low + _ROWS_AT_ONCE)
        _add_forms(
            own[:, low : low + _ROWS_AT_ONCE].T @ series[first : first + len(own)], series[rows], owners[rows], forms
        )


@dataclass(frozen=True, eq=False)
class FactoredPass(GramPass):
    passes = 0

    @property
    def shared(self) -> bool:
        return False

    @property
    def prepared(self) -> Delayed:
        made = [
            named_task(f"factors-{at}-{self.key}", partial(self._panel, own))
            for at, own in enumerate(_panels(self.scope))
        ]
        return named_task(f"factors-{self.key}", Factors, made)

    def preparing_costs(self) -> list[Cost]:
        """A panel reads its own subjects, and then every later one. A target takes as long as a seed does."""
        scope, starts, costs = self.scope, _starts(self.scope), []
        per_product = self.seconds_per_seed() * len(scope.targets) / (float(starts[-1]) ** 2 / 2)
        for own in _panels(scope):
            products = float(starts[own[-1] + 1] - starts[own[0]]) * float(starts[-1] - starts[own[0]])
            first, later = (
                Scope(scope.store, subjects) for subjects in (scope.subjects[own], scope.subjects[own[0] :])
            )
            costs.append(Cost(products * per_product) + reading(first, scope.targets) + reading(later, scope.targets))
        return costs

    def block_reading(self, seeds: np.ndarray) -> Cost:
        targets = self.scope.targets
        place = np.searchsorted(targets, seeds).clip(max=len(targets) - 1)
        inside = place[targets[place] == seeds]
        near = np.concatenate([place, *(matrix[inside].indices for matrix in self._matrices)])
        return reading(self.scope, np.union1d(targets[near], seeds))

    def need(self, width: int) -> Need:
        fixed = _fixed(self.scope, len(self.operators)) + 64 * sum(matrix.nnz for matrix in self._matrices)
        return Need(fixed, 4 * int(_starts(self.scope)[-1]) + 96 * int(self.scope.ranks.max())) + self.output

    def _panel(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        store, subjects, targets = self.scope.store, self.scope.subjects, self.scope.targets
        starts = _starts(self.scope)[own[0] :] - _starts(self.scope)[own[0]]
        matrices = [matrix.astype(np.float32) for matrix in self._matrices]
        weighted = np.empty((len(matrices), starts[len(own)], len(targets)), np.float32)
        for at, series in enumerate(store.read_each(subjects[own], targets)):
            for out, matrix in zip(weighted, matrices, strict=True):
                out[starts[at] : starts[at + 1]] = (matrix @ series.T).T
        factors = np.zeros((*weighted.shape[:2], starts[-1]), np.float32)
        tile = np.empty((starts[-1], store.layout.chunk_nodes), np.float32)
        for low, high in pairwise(self.scope.bounds(store.layout.chunk_nodes)):
            for at, series in enumerate(store.read_each(subjects[own[0] :], targets[low:high])):
                tile[starts[at] : starts[at + 1], : high - low] = series
            for out, rows in zip(factors, weighted, strict=True):
                out += rows[:, low:high] @ tile[:, : high - low].T
        return factors, weighted.sum(axis=2, dtype=np.float64).astype(np.float32)

    def _read(self, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The seeds' series (frame, seed), and W·r at each (operator, subject, seed), or 0 if it is no target."""
        scope, starts = self.scope, _starts(self.scope)
        place = np.searchsorted(scope.targets, seeds).clip(max=len(scope.targets) - 1)
        rows = [matrix[place].multiply((scope.targets[place] == seeds)[:, None]).tocsr() for matrix in self._matrices]
        near = np.unique(np.concatenate([place, *(each.indices for each in rows)]))
        nodes = np.union1d(scope.targets[near], seeds)
        rows = [each[:, near].astype(np.float32) for each in rows]
        own, beside = np.searchsorted(nodes, seeds), np.searchsorted(nodes, scope.targets[near])
        series, local = (
            np.empty((starts[-1], len(seeds)), np.float32),
            np.empty((len(rows), len(scope.subjects), len(seeds))),
        )
        for at, read in enumerate(scope.store.read_each(scope.subjects, nodes)):
            x = series[starts[at] : starts[at + 1]] = read[:, own]
            local[:, at] = [np.einsum("vt,tv->v", each @ read.T[beside], x) for each in rows]
        return series, local

    def __call__(self, seeds: np.ndarray, width: int, factors: Factors | None = None) -> np.ndarray:
        scope, starts, panels = self.scope, _starts(self.scope), _panels(self.scope)
        factors, count = factors or Factors(map(self._panel, panels)), len(scope.subjects)
        (series, local), owners = self._read(seeds), np.repeat(np.arange(count), scope.ranks)
        place = np.searchsorted(scope.targets, seeds).clip(max=len(scope.targets) - 1)
        inside = scope.targets[place] == seeds
        out = np.empty((len(seeds), len(self.operators), count + EXTRA_ROWS, count + EXTRA_ROWS), np.float32)
        for operator, matrix in enumerate(self._matrices):
            with_ones = np.concatenate([sums[operator] for _, sums in factors])
            diagonal, row_sums = matrix.diagonal()[place] * inside, matrix.sum(axis=1)[place] * inside
            for low in range(0, len(seeds), _SEEDS_AT_ONCE):
                part = slice(low, low + _SEEDS_AT_ONCE)
                some = np.ascontiguousarray(series[:, part])
                forms = np.zeros((count, count, some.shape[1]), np.float32)
                for own, (panel, _) in zip(panels, factors, strict=True):
                    for subject in own:
                        first, last = starts[subject : subject + 2] - starts[own[0]]
                        _forms(panel[operator, first:last, first:], starts[subject], some, owners, forms[subject])
                ones = (
                    np.stack([with_ones[a:b] @ some[a:b] for a, b in pairwise(starts)], axis=1) - row_sums[part, None]
                )
                out[part, operator] = _finished(
                    np.ascontiguousarray(forms.transpose(2, 0, 1)),
                    np.ascontiguousarray(local[operator, :, part].T - diagonal[part, None] / 2),
                    np.ascontiguousarray(ones, np.float64),
                    matrix.sum(),
                )
        return scope.visits.of_grams(out) if scope.visits else out

    def seconds_per_seed(self) -> float:
        frames, rank = int(_starts(self.scope)[-1]), int(self.scope.ranks.mean())
        own, series = np.full((rank, 2048), 0.1, np.float32), np.full((2048 + rank, _SEEDS_AT_ONCE), 0.1, np.float32)
        trial = partial(_forms, own, 0, series, np.zeros(len(series), int), np.zeros((1, _SEEDS_AT_ONCE), np.float32))
        return typical_time(trial) / own.size / _SEEDS_AT_ONCE * frames**2 / 2


@kernel
def _centre(upper: np.ndarray, local: np.ndarray, means: np.ndarray, out: np.ndarray) -> None:
    """Put each seed's whole, centred matrix in `out`, and add its rows' means before centring to `means`."""
    count = upper.shape[1]
    for seed in range(len(upper)):
        mean = 0.0
        for i in range(count):
            own = 0.0
            for j in range(count):
                out[seed, i, j] = value = upper[seed, min(i, j), max(i, j)]
                own += value - local[seed, i] - local[seed, j]
            means[seed, i] += own / count
            mean += own / count**2
        for i in range(count):
            shift = mean - local[seed, i] - means[seed, i]
            for j in range(count):
                out[seed, i, j] += shift - local[seed, j] - means[seed, j]


def _finished(upper: np.ndarray, local: np.ndarray, ones: np.ndarray, total: float) -> np.ndarray:
    """From the upper triangles of the maps' products to the matrices that `GramAccumulator` defines.

    A seed's own entry is 1 in those maps and must be 0, which takes `local` (seed, subject) from each row and column.
    `ones` are the maps' products with a map of ones, whose own is `total`.
    """
    (seeds, count), means = local.shape, np.zeros_like(local)
    out = np.empty((seeds, count + EXTRA_ROWS, count + EXTRA_ROWS), np.float32)
    _centre(upper, local, means, out)
    for row, products in enumerate((means, ones), count):
        out[:, row, :count] = out[:, :count, row] = products - products.mean(axis=1, keepdims=True)
        out[:, row, count] = out[:, count, row] = products.mean(axis=1)
    out[:, -1, -1] = total
    return out
