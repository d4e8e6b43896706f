"""Steps that follow the blocks, and the lazy variables that they become."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.blockwise import Blockwise
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, List, Task, TaskRef

from cwas_dask.keys import digest
from cwas_dask.numerics.compiled.jit import one_thread

TABLES = "tables"  # a lazy scalar that holds DataFrames of lengths not yet known
Shapes = Mapping[str, tuple[tuple[str, ...], Any]]  # each variable's dimensions and type


class UnfusedTask(Task):
    """A task that `dask.optimize` does not merge with its neighbours, so that `save` can find it and keep its value."""

    __slots__ = ()

    @property
    def block_fusion(self) -> bool:
        return True


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_thread():
        return function(*arguments)


def call_checkpointed(function: Callable[..., Mapping[str, np.ndarray]], *arguments: Any) -> Mapping[str, np.ndarray]:
    """Call `function`. A task that goes through here is one whose arrays `save` keeps."""
    return _call(function, *arguments)


def _task(key: str, call: Callable[..., Any], function: Callable[..., Any], inputs: Sequence[Any]) -> Delayed:
    """Build a task by hand, since `dask.delayed` optimises a list of inputs, which can fuse and rename their tasks."""
    needed: list[Delayed] = []

    def argument(value: Any) -> Any:
        if isinstance(value, Delayed):
            needed.append(value)
            return TaskRef(value.key)
        if isinstance(value, list):
            return List(*map(argument, value))
        return DataNode(None, value)

    kind = UnfusedTask if call is call_checkpointed else Task
    task = kind(key, call, DataNode(None, function), *map(argument, inputs))
    # The parts of one array share a layer, so one of them brings the tasks of all.
    by_layer = {value.__dask_layers__(): value for value in needed}
    return Delayed(key, HighLevelGraph.from_collections(key, {key: task}, list(by_layer.values())))


def named_task(key: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A task named by `key`, which must cover everything that it depends on.

    `inputs` are delayed values, lists of those, or plain values.
    """
    return _task(key, _call, function, inputs)


def checkpointed_task(key: str, function: Callable[..., Mapping[str, np.ndarray]], *inputs: Any) -> Delayed:
    """A `named_task` that takes long, such as a share of the permutations. It returns arrays of numbers by name.

    `save` shows the progress of these tasks and keeps their arrays, so that a resumed run does not repeat them.
    """
    return _task(key, call_checkpointed, function, inputs)


def key_of(values: Sequence[Delayed], *more: object) -> str:
    """A digest for the key of a task that depends only on these delayed values and on `more`."""
    return digest([value.key for value in values], *more)


def total(parts: list[Delayed]) -> Delayed:
    """A sum of delayed arrays that holds only a few at a time."""
    while len(parts) > 1:
        groups = [parts[low : low + 4] for low in range(0, len(parts), 4)]
        parts = [named_task(f"sum-{key_of(group)}", sum, group) for group in groups]
    return parts[0]


def _entry(arrays: Mapping[str, Any], name: str, dtype: Any) -> np.ndarray:
    return np.asarray(arrays[name], dtype)


def lazy_variables(arrays: Delayed, shapes: Shapes, sizes: Mapping[str, int]) -> dict[str, xr.Variable]:
    """The entries of a delayed dictionary, each in one chunk."""
    variables = {}
    for name, (dims, dtype) in shapes.items():
        layer = f"{name}-{key_of([arrays], np.dtype(dtype).str)}"
        key = (layer, *[0] * len(dims))
        graph = HighLevelGraph.from_collections(
            layer, {key: Task(key, _entry, TaskRef(arrays.key), name, np.dtype(dtype))}, [arrays]
        )
        variables[name] = xr.Variable(dims, da.Array(graph, layer, [(sizes[dim],) for dim in dims], dtype=dtype))
    return variables


def unfusable(result: xr.Dataset) -> xr.Dataset:
    """The same lazy result, with its element-wise steps written out as plain tasks.

    `dask.compute` and `Client.compute` fuse such a step into the next one even if it is itself a variable of the
    Dataset, as ``p`` is when ``p_fdr`` follows from it. They then cannot find it.
    """
    out = result.copy()
    plain: dict[str, MaterializedLayer] = {}  # variables share layers
    for variable in out.variables.values():
        if isinstance(array := variable.data, da.Array):
            layers = dict(array.dask.layers)
            for name, layer in layers.items():
                if isinstance(layer, Blockwise):
                    if name not in plain:
                        plain[name] = MaterializedLayer(dict(layer))
                    layers[name] = plain[name]
            graph = HighLevelGraph(layers, array.dask.dependencies)
            variable.data = da.Array(graph, array.name, array.chunks, meta=array._meta)
    return out


def unboxed(result: xr.Dataset) -> xr.Dataset:
    """Spread a computed result's tables into variables, along the dimensions `link` and `fc_cluster`.

    Their lengths are unknown until then, which xarray does not allow of lazy variables.
    """
    if TABLES not in result:
        return result
    tables = result[TABLES].compute().item()
    variables = {
        f"{dim}_{name}": (dim, column.to_numpy(object if name == "phenotype" else None))
        for dim, table in tables.items()
        for name, column in table.items()
    }
    columns = {f"{dim}_columns": list(table.columns) for dim, table in tables.items()}
    return result.drop_vars(TABLES).assign(variables).assign_attrs(columns)
