"""Stores whose series were cleaned in a way that has since been corrected."""

from collections.abc import Mapping
from typing import Any

from cwas_dask.errors import InputError, warn
from cwas_dask.io.storage.location import Location

# This setting is recorded only with options that the first revision got wrong. Other stores are the same under either.
_REVISION = "revision of cleaning"
_LEAK = "it was made with --scrub and --band-pass by a release that let scrubbed frames into the filter"
_CSF = (
    "it was made with --confounds acompcor by a release that took a_comp_cor_00 to 04 whatever their mask, and in "
    "fMRIPrep 20.2's tables those are of CSF alone"
)
_MARKS = "scrubbing by XCP-D"  # among the settings of a store that was scrubbed with its marks
_MEND = "needs ingesting again, with --overwrite or to a new path"


def _fault(settings: Mapping[str, Any]) -> str | None:
    """Say what was wrong with the cleaning of a store that has these settings, or return None if nothing was."""
    if _REVISION in settings:
        return None
    if settings.get("scrub") and settings.get("band_pass"):
        return _LEAK
    return _CSF if "acompcor" in settings.get("confounds", ()) else None


def warn_if_outdated(location: Location, attrs: Mapping[str, Any]) -> None:
    fault = _fault(attrs["settings"])
    if fault == _LEAK:
        warn(f"{location}: {fault}, so motion may drive its correlations. It {_MEND}.")
    elif fault:
        warn(f"{location}: {fault}. Unless the tables' JSON gives them the Mask 'combined', it {_MEND}.")


def scrubbing_rule(
    location: Location, stored: Mapping[str, Any] | None, is_from_xcp_d: bool, changes_frames: bool
) -> dict[str, bool]:
    """Return the settings to add, so that no store mixes series scrubbed with XCP-D's marks and without them.

    `changes_frames` says that the marks or the motion filter change which frames are kept in a run to be stored.
    """
    if stored is None:
        return {_MARKS: True} if is_from_xcp_d else {}
    if _MARKS in stored:
        return {_MARKS: True}
    if changes_frames and stored.get("scrub"):
        raise InputError(
            f"{location}: its series were scrubbed by framewise_displacement alone, and XCP-D's outlier marks or "
            f"motion filter keep other frames of these scans. It cannot be resumed or added to, and {_MEND}."
        )
    return {}


def revision(
    location: Location, stored: Mapping[str, Any] | None, asked: Mapping[str, Any], other_components: bool, adding: bool
) -> dict[str, int]:
    """Return the revision of cleaning to add to the `asked` settings. Refuse a store that would mix two revisions.

    `other_components` says that `acompcor` is not a_comp_cor_00 to 04 in some run at hand.
    """
    fault = _fault(stored or {})
    if adding and (fault == _LEAK or (fault and other_components)):
        raise InputError(f"{location}: {fault}. It cannot be resumed or added to, and {_MEND}.")
    return {_REVISION: 2} if _fault(asked) and not fault else {}
