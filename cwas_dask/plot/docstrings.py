"""The parts of their docstrings that the plots share, so that each is written once."""

from cwas_dask.arguments.docstrings import SHARED
from cwas_dask.arguments.docstrings import with_shared_text as with_shared_text

SHARED["plotted_result"] = """
    result : xarray.Dataset or path
        A result, or the folder that it was saved in. If it has several phenotypes, contrasts or resolutions, choose
        one first, as in ``result.sel(phenotype="age")``.
"""
SHARED["plotted_map"] = (
    SHARED["plotted_result"].rstrip()
    + """
    variable : str, optional
        The map to draw. By default it is ``p_fdr``, or else the method's main map.
    threshold : float, optional
        For a map of p-values, the statistic is drawn where p is at most this, by default 0.05. Any other map is
        drawn where its absolute value is above this, by default 2 for t and otherwise 0.
"""
)
SHARED["figure"] = """
    matplotlib.figure.Figure
        It displays in a notebook, and has ``savefig``. It opens no window, and needs no closing.
"""
