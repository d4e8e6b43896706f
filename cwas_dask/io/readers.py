"""Choosing the reader for the scans' format, and refusing the options that do not apply to it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cwas_dask.errors import InputError, check_choice, listing, warn
from cwas_dask.io.images.cifti import open_cifti
from cwas_dask.io.images.node_maps import select_nodes
from cwas_dask.io.images.runs import Reader, Run, Timing, inspect_all, split_format
from cwas_dask.io.images.surfaces import open_surfaces
from cwas_dask.io.images.volumes import KeptFrames, MaskOptions, every_frame, open_volumes
from cwas_dask.io.region_data.region_files import Outline, RegionFiles
from cwas_dask.io.region_data.region_readers import open_matrices, open_regions
from cwas_dask.io.storage.location import Location
from cwas_dask.space.space import Space

_OPTIONS = {
    "nifti": {"mask", "mask_threshold", "resample_mask", "voxel_size"},
    "gifti": {"mask", "mesh"},
    "mgz": {"mask", "mesh"},
    "dtseries": {"mask", "mesh"},
    "ptseries": {"mesh"},  # harmless, and often left in a command that also served dense files
    "pconn": {"matrices"},
    "text": {"regions", "matrices"},
    "array": {"regions", "matrices"},
}


@dataclass(frozen=True)
class ReadOptions:
    """The options of `ingest` that say how scans are read."""

    mask: Sequence[Location]
    mask_threshold: float | None
    resample_mask: bool | None
    voxel_size: float | None
    mesh: Sequence[Location]
    regions: str | None
    matrices: str | None


@dataclass(frozen=True, eq=False)
class _Masked:
    """A reader that keeps only some of the nodes that `source` reads."""

    source: Reader
    nodes: np.ndarray
    space: Space

    def read(self, run: Run) -> np.ndarray:
        return self.source.read(run).take(self.nodes, axis=1)


def open_reader(
    runs: Sequence[Run], options: ReadOptions, kept: KeptFrames = every_frame
) -> tuple[Reader, dict[Run, Timing]]:
    """Return a reader for these runs, and each run's frames and TR.

    Every header is checked, and all problems are reported at once.
    """
    kind = str(split_format(runs[0].file.name)[1])
    for name, value in vars(options).items():
        if value not in (None, []) and name not in _OPTIONS[kind]:
            raise InputError(f"{runs[0].file}: --{name.replace('_', '-')} does not apply to this format. Leave it out.")
    if kind == "ptseries" and options.mesh:
        warn(f"{runs[0].file}: --mesh is not used, since parcels have no neighbours. Leave it out.")
    if kind == "nifti":
        if options.mask_threshold == 0 and not options.mask:
            warn("--mask-threshold is not used without --mask. Give the mask, or leave it out.")
        if len(options.mask) > 1 or (not options.mask and (options.resample_mask or options.mask_threshold)):
            raise InputError(f"{runs[0].file}: these options need one mask. Give one file with --mask.")
        mask = MaskOptions(next(iter(options.mask), None), options.mask_threshold, bool(options.resample_mask))
        return open_volumes(runs, mask, options.voxel_size, kept)
    if kind in ("text", "array", "pconn"):
        return _open_arrays(runs, options)
    reader: Reader
    open_format = open_surfaces if kind in ("gifti", "mgz") else open_cifti
    reader, timings = open_format(runs, options.mesh)
    if options.mask:
        nodes = select_nodes(reader.space, [file.url for file in options.mask], "mask")
        reader = _Masked(reader, nodes, reader.space.take(nodes))
    return reader, timings


def _open_arrays(runs: Sequence[Run], options: ReadOptions) -> tuple[Reader, dict[Run, Timing]]:
    """Open text, NumPy, MATLAB or .pconn files, as region series or as connectivity matrices."""
    if options.regions:
        check_choice("place for regions", options.regions, ("rows", "columns"))
    if options.matrices:
        check_choice("scale for matrices", options.matrices, ("r", "z"))
    problems: list[str] = []
    axis = ("rows", "columns").index(options.regions) if options.regions else None
    files = RegionFiles(axis, options.matrices).fitted(runs)
    outlines = inspect_all(lambda run: Outline.of(files.read(run.file)), runs, problems)
    matrices = options.matrices or any(outline.matrix for outline in outlines.values())
    open_files = open_matrices if matrices else open_regions
    opened = open_files(files, outlines, problems)
    if matrices and options.regions:
        warn(f"{runs[0].file}: these are connectivity matrices, so --regions is not used. Leave it out.")
    left_out = {name: run.file for run, outline in outlines.items() for name in outline.left_out}
    if left_out:
        warn(f"{next(iter(left_out.values()))} and files like it: not read as regions or frames: {listing(left_out)}.")
    return opened
