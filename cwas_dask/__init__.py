"""Connectome-wide association studies on Dask and Zarr.

The names in `__all__` are the public interface. They are listed in `__init__.pyi`, and each is imported at its first
use, so that `import cwas_dask` and `cwas --help` are quick.
"""

from importlib import import_module as _import_module

import lazy_loader as _lazy_loader

from cwas_dask.display import head_datasets as _head_datasets
from cwas_dask.version import __version__ as __version__

__getattr__, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _result_heading(dataset: object) -> str | None:
    """What a notebook shows above a result. The module is slow to import, so it waits until a Dataset is shown."""
    return _import_module("cwas_dask.results.result_view").result_html(dataset)


_head_datasets(_result_heading)
