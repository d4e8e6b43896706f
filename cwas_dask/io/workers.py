"""What a cluster's workers have: this package, and sight of the files."""

from collections.abc import Sequence

import distributed

from cwas_dask.errors import InputError, listing
from cwas_dask.io.location import Location
from cwas_dask.version import __version__


def active_client() -> distributed.Client | None:
    try:
        return distributed.get_client()
    except ValueError:
        return None


def check_versions(client: distributed.Client) -> None:
    def installed() -> str:  # nested, so that it travels by value to where the package may be missing
        import importlib

        try:
            return str(importlib.import_module("cwas_dask.version").__version__)
        except ImportError:
            return "not installed"

    installed.__module__ = "__main__"
    versions = {"the scheduler": client.run_on_scheduler(installed), **client.run(installed)}
    odd = [f"{address} ({version})" for address, version in versions.items() if version != __version__]
    if odd:
        raise InputError(
            f"cwas_dask is {__version__} here, but not on {listing(odd)}. Install the same version on the scheduler "
            "and on every worker."
        )


def _sees(files: Sequence[Location]) -> bool:
    try:
        return all(file.exists() for file in files)
    except (OSError, InputError):
        return False


def blind_workers(client: distributed.Client, files: Sequence[Location]) -> list[str]:
    """The workers that cannot see all these files."""
    return [address for address, sees in client.run(_sees, files).items() if not sees]
