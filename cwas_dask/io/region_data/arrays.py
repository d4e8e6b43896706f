"""A two-dimensional array of numbers from text, NumPy or MATLAB (plain or CONN's), with whatever labels it has."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from cwas_dask.errors import InputError, listing
from cwas_dask.io.images.labelled import Labelled
from cwas_dask.io.images.nifti import open_stream
from cwas_dask.io.images.runs import check_size, split_format
from cwas_dask.io.region_data.text_arrays import parse_array
from cwas_dask.io.storage.location import Location, read_input
from cwas_dask.io.tabular.text import decode

# CONN keeps its tissue signals and first-level covariates among the regions.
_NUISANCE = re.compile(r"(gr[ae]y matter|white matter|csf|realignment|scrubbing)(_[0-9_]+)?|effect of .*|qc_.*", re.I)


def read_array(file: Location) -> Labelled:
    """Read a text, .npy or .mat file as an array of float64."""
    if split_format(file.name)[1] != "array":
        return parse_array(decode(read_input(file), str(file)), file)
    with open_stream(file) as stream:
        data = stream.read()
        array = Labelled(_npy(data)) if data.startswith(b"\x93NUMPY") else read_mat(data, file)
    values = array.values
    if values.ndim != 2 or values.dtype.kind not in "iuf" or min(values.shape) < 2:
        raise InputError(f"{file}: it holds {values.dtype} of shape {values.shape}. Give one subject's 2D array.")
    return replace(array, values=values.astype(np.float64))


def _npy(data: bytes) -> np.ndarray:
    """Decode a .npy file. Unlike `np.load`, this allocates no memory by what the header claims."""
    stream = io.BytesIO(data)
    major_version, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major_version == 1 else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape, order="F" if fortran else "C")


def read_mat(data: bytes, file: Location) -> Labelled:
    """Decode a MAT-file that holds CONN's series, CONN's matrix, or exactly one matrix of any name."""
    from scipy.io.matlab import MatReadError, loadmat, whosmat

    def load(*names: str) -> dict[str, Any]:
        return dict(loadmat(io.BytesIO(data), variable_names=names))

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{file}: this is a v7.3 MAT-file. Save it again with save(..., '-v7').")
    try:
        variables = whosmat(io.BytesIO(data))
        cells = {name for name, _, kind in variables if kind == "cell"}
        if {"data", "names"} <= cells:
            return _conn_series(load("data", "names", "conditionweights"), file)
        found = {name: shape for name, shape, kind in variables if min(shape) > 1 and kind in ("double", "single")}
        if {"names", "names2"} <= cells and "Z" in found:
            check_size(file, *sorted(found["Z"][:2]))
            return _conn_matrix(load("Z", "names", "names2"), file)
        found = {name: shape for name, shape in found.items() if len(shape) == 2}
        if len(found) != 1:
            raise InputError(f"{file}: it holds {len(found)} matrices ({listing(found)}). Save exactly one per file.")
        ((name, shape),) = found.items()
        check_size(file, *sorted(shape))
        return Labelled(np.asarray(load(name)[name]), axis=1 if name == "ROISignals" else None)
    except (MatReadError, IndexError, TypeError) as error:
        raise ValueError(str(error)) from None


def _names(cell: np.ndarray) -> tuple[str, ...]:
    return tuple("".join(map(str, np.ravel(name))).strip() for name in cell.ravel())


def _conn_series(variables: dict[str, Any], file: Location) -> Labelled:
    """Take the regions' series (frame, region) of one condition from the variables of a CONN file."""
    names = _names(variables["names"])
    series = list(variables["data"].ravel())
    if len(names) != len(series):
        raise InputError(f"{file}: it has {len(names)} names for {len(series)} series. Give CONN's file as it is.")
    kept = [region for region, name in enumerate(names) if not _NUISANCE.fullmatch(name) and 1 in series[region].shape]
    if len({series[region].size for region in kept}) != 1:
        raise InputError(f"{file}: it holds no regions' series of one length. Give CONN's ROI_Subject*_Condition*.mat.")
    values = np.column_stack([series[region].ravel() for region in kept])
    weights = variables.get("conditionweights", np.empty(0))
    if weights.size:  # each condition's file holds the frames of all
        values = values[np.ravel(weights.flat[0] if weights.dtype == object else weights) > 0]
    left_out = tuple(map(str, np.delete(names, kept)))
    return Labelled(values, tuple(names[region] for region in kept), axis=1, left_out=left_out)


def _conn_matrix(variables: dict[str, Any], file: Location) -> Labelled:
    """Take Fisher's z (source, target) from the variables of a CONN file, without its nuisance signals."""
    sources = _names(variables["names"])
    targets = _names(variables["names2"])
    z = variables["Z"]
    if z.shape != (len(sources), len(targets)):
        raise InputError(
            f"{file}: Z has shape {z.shape}, for {len(sources)} sources and {len(targets)} targets. "
            "Give each subject's own resultsROI_Subject*_Condition*.mat."
        )
    array = Labelled(z, targets, sources, scale="z")
    for _ in range(2):  # the columns, and then the rows
        kept = [column for column, name in enumerate(array.columns or ()) if not _NUISANCE.fullmatch(name)]
        array = array.with_columns(kept, report=True).transposed()
    return array
