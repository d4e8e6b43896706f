"""What the plots share: the figure, its colours, and the checks on a result."""

import base64
import io
import warnings
from collections.abc import Collection
from typing import Any

import matplotlib.figure
import xarray as xr

from cwas_dask.engine.named_tasks import unboxed
from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.location import Pathlike
from cwas_dask.results.attributes import open_result
from cwas_dask.results.primary import CORRECTIONS

Result = xr.Dataset | Pathlike
P_MAPS = {correction.variable: correction.label for correction in CORRECTIONS.values()}
P_MAPS |= {"p": "uncorrected", "p_fdr_within": "FDR within the phenotype"}
RED, BLUE, GREY = "#c0392b", "#2471a3", "#8a8a8a"


class Figure(matplotlib.figure.Figure):
    """A Matplotlib figure that is not registered with pyplot, so it opens no window and needs no closing."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """Save the figure. In SVG and PDF, its text stays text, which can be edited and searched."""
        with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def encoded(self, ending: str, dpi: int) -> bytes:
        """Return the bytes of the figure's file in a format such as "png" or "svg"."""
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of glyphs that the font lacks
            self.savefig(buffer, format=ending, dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", 110)


def png_text(figure: Figure) -> str:
    """Return the figure as a PNG in base64, to embed in a page."""
    return base64.b64encode(figure._repr_png_()).decode()


def panels(width: float, height: float, columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Make a figure whose size is given in inches, and return it with its axes in a flat array."""
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def text(name: object, most: int = 40) -> str:
    """Shorten a user's name to `most` characters, and escape its dollar signs, which would begin a formula."""
    label = str(name)
    if len(label) > most:
        label = label[: most - 1] + "…"
    return label.replace("$", r"\$")


def node_maps(result: xr.Dataset) -> list[str]:
    """Return the names of the variables that have one value for each node."""
    return [str(name) for name, array in result.items() if array.dims == ("node",)]


def loaded(result: Result, methods: Collection[str] = (), several: Collection[str] = ()) -> xr.Dataset:
    """Open and compute a result, without its nulls.

    It is refused unless it is of one of `methods`, if any are given, and has a single phenotype, contrast and
    resolution. The dimensions named in `several` may be longer.
    """
    opened = open_result(result)
    if methods and opened.attrs["method"] not in methods:
        raise InputError(f"This plot is for a result of {listing(methods)}, not of {opened.attrs['method']}.")
    for dim in ("phenotype", "contrast", "resolution"):
        if dim in opened.dims and dim not in several:
            if opened.sizes[dim] > 1:
                first = opened[dim].values.tolist()[0]
                raise InputError(f"This result has several of {dim}. Choose one, as in result.sel({dim}={first!r}).")
            opened = opened.squeeze(dim)
    return unboxed(opened.drop_dims("draw", errors="ignore").compute())


def titled(result: xr.Dataset, title: str) -> str:
    """Begin a title with the phenotype, contrast and resolution that were selected, or else with a capital."""
    selected = []
    for dim in ("phenotype", "contrast", "resolution"):
        if dim in result.coords and not result[dim].ndim:
            name = text(result[dim].item())
            selected.append(f"{name} parcels" if dim == "resolution" else name)
    if selected:
        return f"{', '.join(selected)}: {title}"
    return title[0].upper() + title[1:]
