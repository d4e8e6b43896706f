"""A store known by its sizes alone, for planning a run before there are data."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from cwas_dask.cohort.layout import Layout, choose_bits
from cwas_dask.cohort.store import Store
from cwas_dask.errors import check_choice
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Space, region_space, volume_space

_BRAIN_SHARE_OF_BOX = 0.27  # gives slices as full as a grey-matter mask's fullest


def _space(kind: str, nodes: int) -> Space:
    """Make up a space of this kind with this many nodes."""
    check_choice("space", kind, ("volume", "surface", "regions"))
    if kind == "regions":
        return region_space(list(map(str, range(nodes))))
    # What matters is how far apart neighbours are stored: a slice of a volume, or a ring around a hemisphere.
    side = round((nodes * _BRAIN_SHARE_OF_BOX**-0.5) ** (1 / 3)) + 1
    across = [side, side] if kind == "volume" else [1, round(2 * nodes**0.5)]
    nodes_per_slice = np.prod(across)
    slices = -(-nodes // nodes_per_slice)  # rounded up
    box = np.arange(slices * nodes_per_slice).reshape(-1, *across) < nodes
    return volume_space(box, np.eye(4))


class _OneChunk(Layout):
    """A layout in which every chunk is the same file."""

    def _key(self, row: int, frame: int, node: int) -> str:
        return "chunk"


@contextmanager
def dry_run_store(subjects: int, nodes: int, frames: int, kind: str, bits: int | None = None) -> Iterator[Store]:
    """Make up a store of these sizes, whose chunks are all one temporary file of noise, so reading can be timed.

    `bits` is as in `ingest`.
    """
    space = _space(kind, nodes)
    names = np.array([f"sub-{index}" for index in range(subjects)], object)
    lengths = ("subject", np.full(subjects, frames))
    variables = {
        "frames": lengths,
        "rank": lengths,
        "digest": ("subject", names),
        "mean_fd": ("subject", np.zeros(subjects)),
        "nodes_lost": ("subject", np.zeros(subjects, int)),
        "unusable_in": ("node", np.zeros(nodes, int)),
    }
    index = xr.Dataset(
        {**variables, "kept": ("node", np.ones(nodes, bool)), "neighbours": (("node", "neighbour"), space.neighbours)},
        {"subject": names, **{name: ("node", values) for name, values in space.coords.items()}},
    )
    with tempfile.TemporaryDirectory() as folder:
        layout = _OneChunk.choose(Location.of(folder), nodes, frames, choose_bits(bits, subjects * nodes * frames))
        noise = np.random.default_rng(0).standard_normal((frames, layout.chunk_nodes), np.float32)
        layout.write(0, layout.as_stored(noise / np.linalg.norm(noise, axis=0)))
        attrs = {"kind": space.kind, "geometry": space.geometry, "node_coordinates": list(space.coords), "key": ""}
        store = Store(Location.of(folder), attrs | {"settings": {"matrices": None}}, index, layout)
        store.is_checked = True  # it has no checksums, and nothing to check
        yield store
