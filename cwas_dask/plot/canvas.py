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
P_MAPS = {each.variable: each.label for each in CORRECTIONS.values()}
P_MAPS |= {"p": "uncorrected", "p_fdr_within": "FDR within the phenotype"}
RED, BLUE, GREY = "#c0392b", "#2471a3", "#8a8a8a"


class Figure(matplotlib.figure.Figure):
    """It is not registered with pyplot, so it opens no window and needs no closing."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """In SVG and PDF, text stays text, which can be edited and searched."""
        with matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def encoded(self, ending: str, dpi: int) -> bytes:
        buffer = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of glyphs that the font lacks
            self.savefig(buffer, format=ending, dpi=dpi)
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png", 110)


def png_text(figure: Figure) -> str:
    """In base64, for a page."""
    return base64.b64encode(figure._repr_png_()).decode()


def panels(width: float, height: float, columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure, and its axes in a flat array."""
    figure = Figure((width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def text(name: object, most: int = 40) -> str:
    """A user's name for a label, where dollar signs would begin a formula."""
    name = str(name)
    return (name if len(name) <= most else name[: most - 1] + "…").replace("$", r"\$")


def loaded(result: Result, methods: Collection[str] = (), several: Collection[str] = ()) -> xr.Dataset:
    """A computed result of one of `methods`, with one phenotype and resolution unless they are in `several`."""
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
    """A title, after the phenotype and resolution that were chosen."""
    chosen = [dim for dim in ("phenotype", "contrast", "resolution") if dim in result.coords and not result[dim].ndim]
    names = [text(result[dim].item()) + " parcels" * (dim == "resolution") for dim in chosen]
    return f"{', '.join(names)}: {title}" if names else title[0].upper() + title[1:]
