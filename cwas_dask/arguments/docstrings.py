"""The descriptions of parameters that several public functions share, so that each is written once."""

import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# Each value is a whole numpydoc entry, or several. Keep them all in this file, which the wheel's build reads.
SHARED: dict[str, str] = {
    "cohort": """
        cohort : Cohort
            The subjects' data, from `ingest` or `open_cohort`.
    """,
    "design": """
        design : Design
            The phenotypes to test, the covariates, and which subjects are exchangeable.
    """,
    "permutations": """
        permutations : int, default 2000
            The number of permutations. The smallest p-value is 1 / (permutations + 1).
    """,
    "random_state": """
        random_state : int, default 0
            The seed of every random draw.
    """,
    "inference": """
        inference : {"auto", "permutation", "robust"}, default "auto"
            ``"permutation"`` is the papers' test, which assumes that subjects are equally noisy. ``"robust"`` does
            not assume it. ``"auto"`` reads a sample of the store, and takes the robust test for each phenotype that
            is related to the subjects' noise.
    """,
    "connectivity": """
        connectivity : {"z", "r"}, default "z"
            ``"z"`` is Fisher's z. ``"r"`` is Pearson's correlation, which can be many times faster.
    """,
    "components": """
        components : int, optional
            The most principal components to use at a node. By default it is 50, or half the residual degrees of
            freedom if that is fewer.
    """,
    "kernel": """
        kernel : str or list of str, default "linear"
            ``"linear"``, ``"polynomial(3)"``, ``"sigmoid"`` or ``"gaussian"``.
    """,
    "operator": """
        operator : str or list of str, optional
            The spatial operator on a seed's connectivity map: ``"laplacian"`` (the default for voxels and
            vertices), ``"normalised-laplacian"``, ``"gaussian(2)"`` or ``"identity"`` (the default for regions).
    """,
    "subject_covariance": """
        subject_covariance : path or pandas.DataFrame, optional
            The sKPCR paper's Q: a square table whose rows and columns are labelled with subject ids.
    """,
    "seed_mask": """
        seed_mask : path, pair of paths or array of bool, optional
            The nodes to analyse: a mask in the cohort's format, or a boolean for each node. By default, all.
    """,
    "target_mask": """
        target_mask : path, pair of paths or array of bool, optional
            The nodes whose connections to a seed are used: a mask in the cohort's format, or a boolean for each
            node. By default, all.
    """,
    "solver": """
        solver : {"exact", "streaming", "sampled"}, optional
            How the components are found. ``"streaming"`` and ``"sampled"`` approximate those of the linear kernel
            in a time that is linear in the subjects. The first iterates over all subjects; the second learns
            patterns from 2,000 and reads the others once. Each gives valid p-values. The default is exact up to
            3,000 subjects. Above that it is sampled, or streaming if there are at most 2,048 targets.
    """,
    "cache": """
        cache : path or False, optional
            The folder that keeps the components for later runs. By default it is beside the store. False keeps none.
    """,
    "workers": """
        workers : int, optional
            The number of workers. By default, those of the active Dask client, or else one for each core.
    """,
    "memory": """
        memory : str or int, optional
            The memory of each worker, such as ``"4GB"``. By default, that of the active Dask client's workers, or
            else a share of this machine's.
    """,
    "atlas": """
        atlas : path or pair of paths, optional
            An image of labels, whose regions give the findings their anatomical names.
    """,
    "atlas_labels": """
        atlas_labels : path, optional
            A file of the atlas's numbers and names.
    """,
    "networks": """
        networks : path, pair of paths or pandas.DataFrame, optional
            Networks to test as wholes: an image of labels, or a table with a row for each region.
    """,
    "network_column": """
        network_column : str, optional
            The column of the `networks` table that names each region's network. By default it is ``network``.
    """,
    "network_labels": """
        network_labels : path, optional
            A file of the numbers and names in the `networks` image.
    """,
    "overwrite": """
        overwrite : bool, default False
            Whether to replace what is already there.
    """,
    "progress": """
        progress : bool, default True
            Whether to show the progress of the work.
    """,
    "max_permutations": """
        max_permutations : int, optional
            Nodes whose p is still small get fresh draws, until 20 are as extreme as the data or this many are made.
            That refines ``p`` and ``p_fdr`` down to 1 / (max_permutations + 1), and adds each node's ``draws``.
    """,
    "cross_validate": """
        cross_validate : int or str, optional
            A number of folds, or a column whose levels are left out in turn. It adds ``r_cv(node)``, the correlation
            of the phenotype with its prediction in held-out subjects, after covariates. At a selected peak, that
            correlation is inflated.
    """,
    "site": """
        site : str, optional
            A column at each of whose levels the findings are described, in ``r_site`` and ``r_site_left_out``. By
            default it is a covariate or stratum that is named like a site, or else the column of `cross_validate`.
            Give ``""`` for none.
    """,
    "site_of_links": """
        site : str, optional
            A column at each of whose levels the findings are described. By default it is a covariate or stratum
            that is named like a site. Give ``""`` for none.
    """,
    "powers": """
        powers : str, float or list of float, optional
            The powers of the scores, among 1 to 8 and ``inf``. By default, all nine.
    """,
    "parcels": """
        atlas : path, pair of paths, xarray.Dataset or pandas.DataFrame, optional
            The parcels, which are needed unless the cohort's nodes are regions: an image of labels, or a saved
            `parcellate` result. Several volumes are several resolutions. For regions, a table can group them.
    """,
    "resolutions": """
        resolutions : str, int or list of int, optional
            Which of a `parcellate` result's resolutions to use. By default, those that it selected.
    """,
    "densities": """
        densities : str, float or list of float, optional
            The shares of non-zero partial correlations to aim for, or ``"cv"`` to choose one by cross-validation.
            By default they are 0.05 to 0.55 in steps of 0.1, and 1.
    """,
    "penalty": """
        penalty : {"pooled", "group"}, default "pooled"
            ``"pooled"`` gives all subjects one penalty in the graphical lasso. ``"group"`` is the paper's penalty
            for each group, which can make p too small.
    """,
}

# Those of the plots.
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


def expand_shared_text(text: str) -> str:
    """Replace each line such as ``%(workers)s`` by that entry of `SHARED`, at the same indentation."""

    def entry(line: re.Match[str]) -> str:
        indent, name = line.groups()
        return textwrap.indent(textwrap.dedent(SHARED[name]).strip(), indent)

    return re.sub(r"(?m)^( *)%\((\w+)\)s$", entry, text)


def with_shared_text(function: Function) -> Function:
    """A decorator that expands the shared entries in a docstring."""
    if function.__doc__:  # python -OO removes it
        function.__doc__ = expand_shared_text(function.__doc__)
    return function
