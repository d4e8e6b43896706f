"""How a follow-up is reported."""

import xarray as xr

from cwas_dask.errors import listing
from cwas_dask.results.result_kind import BrainMap, Pictures, ResultKind
from cwas_dask.results.schema.findings import Findings, Sentence, Verdict


class FollowUp(ResultKind):
    """A follow-up is descriptive, so its report judges nothing."""

    title = "Follow-up"
    sentence = "Each node's connectivity with the seed was regressed on the design. This is descriptive."

    @classmethod
    def findings(cls, result: xr.Dataset) -> Findings:
        seed = f"Seed of {int(result.seed.sum()):,} nodes; contrast {listing(result.contrast.values.ravel())}."
        t = result.t.where(~result.seed)
        details = (
            Sentence(f"Outside it, t runs from {float(t.min()):.1f} to {float(t.max()):.1f}."),
            Sentence(result.attrs["note"]),
        )
        return Findings((Verdict(seed, significant=None, details=details),))

    @classmethod
    def pictures(cls, one: xr.Dataset) -> Pictures:
        yield BrainMap("t", one, "The seed's connections. They are described, not tested.")
