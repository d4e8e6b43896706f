"""`cwas demo`: a simulated study, through the same commands as a user's."""

import shlex
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

import cwas_dask as cw
from cwas_dask.cli import cohort_commands as cohorts
from cwas_dask.cli.method_commands import method_command
from cwas_dask.cli.words import OVERRIDDEN
from cwas_dask.errors import InputError

if TYPE_CHECKING:
    from cwas_dask.simulate.scans import Simulation

_MARKER = ".cwas-demo"


def _announce(*words: object) -> None:
    """Print the command that a user would type for the next step."""
    print(f"\n$ cwas {shlex.join(map(str, words))}", flush=True)


def _simulate(data: Path) -> "Simulation":
    """Simulate the study into the folder `data`.

    The simulation is seeded, so an earlier demo's files serve again, and only those that are missing are added.
    """
    with tempfile.TemporaryDirectory(prefix=".cwas-simulating-", dir=data.parent) as scratch:
        files = cw.simulate_cohort(scratch, subjects=60)
        places = {file: data / file.relative_to(scratch) for file in Path(scratch).rglob("*") if file.is_file()}
        for file, place in places.items():
            if place.exists() and not (place.is_file() and place.read_bytes() == file.read_bytes()):
                raise InputError(f"{place}: this is not as the demo makes it. Choose another folder with --out.")
        for file, place in places.items():
            if not place.exists():
                place.parent.mkdir(parents=True, exist_ok=True)
                file.rename(place)
        return replace(files, **{name: places[file] for name, file in vars(files).items()})


def demo(
    context: Context,
    out: Annotated[Path, Option(metavar="DIR", help="The folder to work in.")] = Path("cwas-demo"),
) -> None:
    """Simulate a small cohort with a planted effect, and find it."""
    import nibabel as nib
    import xarray as xr

    from cwas_dask.io.storage.location import Location
    from cwas_dask.results.significant_nodes import significant_nodes

    data = out / "data"
    store = out / "cohort.zarr"
    results = out / "results"
    Location.of(out).check_writable("Choose another folder with --out.")
    made = [path for path in (data, store, Path(f"{store}.cache"), results) if path.exists()]
    if made and not (out / _MARKER).exists():
        raise InputError(f"{made[0]}: this exists, and the demo did not make it. Choose another folder with --out.")
    (out / _MARKER).touch()

    print(f"Simulating 60 subjects in {data}", flush=True)
    files = _simulate(data)
    _announce("ingest", files.scans, store, "--mask", files.mask)
    cohorts.ingest(str(files.scans), str(store), mask=[str(files.mask)])
    design = ["--phenotypes", files.phenotypes, "--test", "diagnosis", "--covariates", "age + sex"]
    _announce("skpcr", store, *design, "--out", results)
    asked = {"phenotypes": str(files.phenotypes), "test": ["diagnosis"], "covariates": "age + sex"}
    context.meta.setdefault(OVERRIDDEN, [])
    method_command("skpcr")(context=context, store=str(store), out=str(results), **asked)

    result = xr.open_zarr(results / "result.zarr", chunks=None)
    planted = nib.load(files.truth).get_fdata()[result.i, result.j, result.k] > 0
    found = significant_nodes(result)
    print(f"\nPlanted: two blobs, {planted.sum()} voxels in all, more strongly connected in patients (simulated).")
    inside = f"{found[planted].sum():,} of {planted.sum():,}"
    outside = f"{found[~planted].sum():,} of {(~planted).sum():,}"
    print(f"Found:   {inside} planted voxels, and {outside} others.")
    print(f"Open {results / 'report.html'} to see them.")
