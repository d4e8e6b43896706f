"""How a node-wise result with effect sizes is reported."""

import xarray as xr

from cwas_dask.results.node_results import NodeResults


class EffectReport(NodeResults):
    """A node-wise report whose methods paragraph also describes the cross-validation and the sites."""

    @classmethod
    def described(cls, result: xr.Dataset) -> str:
        facts = cls.facts(result)
        text = super().described(result)
        if folds := facts.get("cross_validate"):
            how = f"leaving out each level of {folds}" if isinstance(folds, str) else f"in {folds} folds"
            text += (
                f" Effect sizes were cross-validated, {how}: the covariates' fit, the number of principal components "
                "and their weights came from the training folds, and the held-out folds' correlations of predicted "
                "and adjusted phenotype were averaged."
            )
        if site := facts.get("site"):
            text += (
                f" Findings were described at each level of {site}, with the pattern fitted to everyone and to the "
                "other levels."
            )
        return text
