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
    """The time series of a study's subjects, kept in a Zarr store. Get one from `ingest` or `open_cohort`.

    A cohort holds no series in memory: each analysis reads what it needs from the store.

    Attributes
    ----------
    subjects : tuple of str
        The ids, in natural order (sub-2 before sub-10). If sessions are apart, they are like ``sub-01_ses-2``.
    n_nodes : int
        The number of voxels, vertices or regions that analyses use.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cohort = cw.open_cohort("cohort.zarr")
    >>> len(cohort.subjects)
    30
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.subjects = store.subjects
        self.n_nodes = len(store.space)

    def series(self, subject: str) -> xr.DataArray:
        """Read one subject's time series.

        Parameters
        ----------
        subject : str
            One of the ids in `subjects`.

        Returns
        -------
        xarray.DataArray
            The series (frame, node), with the nodes' coordinates. Each node's series has zero mean and unit norm, so
            the dot product of two is their correlation. Series that were compressed are rebuilt.

        Examples
        --------
        >>> import cwas_dask as cw
        >>> cohort = cw.open_cohort("cohort.zarr")
        >>> cohort.series(cohort.subjects[0]).dims
        ('frame', 'node')
        """
        check_choice("subject", subject, self.subjects)
        store = store_of(self)
        if store.holds_matrices:
            raise InputError(f"{store.location}: it holds connectivity matrices, not series. Use connectivity().")
        position = self.subjects.index(subject)
        nodes = np.arange(self.n_nodes)
        series = store.in_time(position, store.read(position, nodes))
        coords = {"node": nodes, **{name: ("node", values) for name, values in store.space.coords.items()}}
        return xr.DataArray(series, coords, ("frame", "node"), name=subject)

    def __repr__(self) -> str:
        sizes = f"{self._store.headcount}, {counted(self.n_nodes, 'node')}"
        return f"<Cohort {self._store.location}: {sizes} ({self._store.space.kind})>"

    def _repr_html_(self) -> str:
        return facts_html("Cohort", describe(self._store))


def open_cohort(store: Pathlike) -> Cohort:
    """Open a store that `ingest` wrote. No time series is read.

    Parameters
    ----------
    store : str or path
        The store's folder or URL.

    Returns
    -------
    Cohort
        The subjects and nodes of the store, ready for any method.

    Examples
    --------
    >>> import cwas_dask as cw
    >>> cw.open_cohort("cohort.zarr")
    <Cohort ...cohort.zarr: 30 subjects, ... nodes (volume)>
    """
    opened = Store.open(Location.of(store))
    warn_if_outdated(opened.location, opened.attrs)
    return Cohort(opened)


def store_of(cohort: Cohort) -> Store:
    """Return the store behind a cohort. One that has no checksums is checked first, since its reads cannot be."""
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
    """Describe some numbers by their median and range, or by their one value if they are all the same."""
    quantiles = np.quantile(values, [0, 0.5, 1]).round(2)
    low, middle, high = (f"{value:,.4g}" if value < 1000 else f"{value:,.0f}" for value in quantiles)
    if low == high:
        return f"{low}{unit}"
    return f"median {middle}{unit}, from {low} to {high}"


def describe(store: Store, size: int | None = None) -> dict[str, str]:
    """Describe a store for people, as headings and their text.

    `size` is the store's size in bytes. If it is not given, the size of the series alone is shown.
    """
    index = store.index
    if not size:
        size = store.layout.value_bytes * store.layout.nodes * int(store.ranks.sum(dtype=np.int64))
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
    if options:
        facts["Options"] = "; ".join(options)
    return facts
