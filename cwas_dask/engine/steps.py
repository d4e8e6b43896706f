"""Steps that follow the blocks, and the lazy variables that they become."""

from collections.abc import Callable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from cwas_dask.numerics.jit import one_thread

Shapes = Mapping[str, tuple[tuple[str, ...], Any]]  # each variable's dimensions and type


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with one_thread():
        return function(*arguments)


def step(key: str, function: Callable[..., Any], *inputs: Any) -> Delayed:
    """A task named by `key`, which must cover everything that it depends on. `inputs` are delayed, or lists of such."""
    carried = dask.delayed(function, name=f"function-{key}", traverse=False)
    return dask.delayed(_call, pure=True)(carried, *inputs, dask_key_name=key)


def _entry(arrays: Mapping[str, Any], name: str, dtype: str) -> np.ndarray:
    return np.asarray(arrays[name], dtype)


def lazy_variables(arrays: Delayed, shapes: Shapes, sizes: Mapping[str, int]) -> dict[str, xr.Variable]:
    """The entries of a delayed dictionary."""
    return {
        name: xr.Variable(
            dims,
            da.from_delayed(
                dask.delayed(_entry, pure=True)(arrays, name, np.dtype(dtype).str),
                tuple(sizes[dim] for dim in dims),
                dtype,
            ),
        )
        for name, (dims, dtype) in shapes.items()
    }
