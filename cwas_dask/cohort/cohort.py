"""A cohort in its store, and its description for people."""

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from cwas_dask.cohort.damage import check_by_digests
from cwas_dask.cohort.index import describe_dropped, describe_gaps
from cwas_dask.cohort.outdated import warn_if_outdated
from cwas_dask.cohort.store import Store
from cwas_dask.display import facts_html
from cwas_dask.errors import InputError, check_choice, counted, listing
from cwas_dask.io.storage.location import Location, Pathlike


class Cohort:
    """Subjects' time series in a Zarr store. Get one from `ingest` or `open_cohort`.

    Attributes
    ----------
    subjects : tuple of str
        The ids, in natural order (sub-2 before sub-10). If sessions are apart, they are like ``sub-01_ses-2``.
    n_nodes : int
        The nodes that analyses use.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.subjects = store.subjects
        self.n_nodes = len(store.space)

    def series(self, subject: str) -> xr.DataArray:
        """One subject's series (frame, node), centred and of unit norm, rebuilt if they were compressed."""
        check_choice("subject", subject, self.subjects)
        store = store_of(self)
        if store.holds_matrices:
            raise InputError(f"{store.location}: it holds connectivity matrices, not series. Use connectivity().")
        position, nodes = self.subjects.index(subject), np.arange(self.n_nodes)
        series = store.in_time(position, store.read(position, nodes))
        coords = {"node": nodes, **{name: ("node", values) for name, values in store.space.coords.items()}}
        return xr.DataArray(series, coords, ("frame", "node"), name=subject)

    def __repr__(self) -> str:
        sizes = f"{self._store.headcount}, {counted(self.n_nodes, 'node')}"
        return f"<Cohort {self._store.location}: {sizes} ({self._store.space.kind})>"

    def _repr_html_(self) -> str:
        return facts_html("Cohort", describe(self._store))


def open_cohort(store: Pathlike) -> Cohort:
    """Open a store that `ingest` wrote. No time series is read."""
    opened = Store.open(Location.of(store))
    warn_if_outdated(opened.location, opened.attrs)
    return Cohort(opened)


def store_of(cohort: Cohort) -> Store:
    if not isinstance(cohort, Cohort):
        raise InputError(f"Expected a Cohort, but got a {type(cohort).__name__}. Use open_cohort(store).")
    store = cohort._store
    if store.checksums is None:  # as in version 0.1.0, so no read would notice another subject in a row
        store.check_unchanged()
    if not store.is_checked:
        check_by_digests(store)
        store.is_checked = True
    return store


def _span(values: np.ndarray, unit: str = "") -> str:
    low, middle, high = (
        f"{value:,.4g}" if value < 1000 else f"{value:,.0f}" for value in np.quantile(values, [0, 0.5, 1]).round(2)
    )
    return f"{low}{unit}" if low == high else f"median {middle}{unit}, from {low} to {high}"


def describe(store: Store, size: int | None = None) -> dict[str, str]:
    """Headings and their text. Without its `size`, that of the series is given."""
    index, size = (
        store.index,
        size or store.layout.value_bytes * store.layout.nodes * int(store.ranks.sum(dtype=np.int64)),
    )
    facts = {
        "Store": f"{store.location} (format {store.attrs['format_version']}, {format_bytes(size)})",
        "Subjects": f"{store.headcount.removesuffix(' subjects')} ({listing(store.subjects, 3)})",
        "Nodes": f"{len(store.space):,} ({store.space.kind})",
        "Frames": "none: connectivity matrices" if store.holds_matrices else _span(index.frames.values),
        "Compressed": "no" if (store.ranks == index.frames).all() else f"to {_span(store.ranks, ' rows')}",
        "Values": f"{8 * store.layout.value_bytes} bits",
        "Runs": _span(index.runs.values),
        "Dropped": "nothing" if index.kept.all() else describe_dropped(index).removeprefix("dropped "),
    }
    for heading, name, unit in (("Smoothness", "fwhm", " mm FWHM"), ("mean_fd", "mean_fd", " mm")):
        known = index[name].values[np.isfinite(index[name].values)]
        if len(known):
            facts[heading] = _span(known, unit)
    if store.excluded:
        facts["Excluded"] = f"{counted(len(store.excluded), 'subject')} ({listing(store.excluded, 10)})"
    if store.has_gaps:
        facts["Gaps"] = describe_gaps(index)
    options = [f"{name} {value}" for name, value in store.attrs["settings"].items() if value and " " not in name]
    return facts | ({"Options": "; ".join(options)} if options else {})
