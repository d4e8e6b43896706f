"""A step in building the wheel, which writes the shared text into the docstrings that use it.

An editor shows a docstring as it stands in the installed file, where `with_shared_text` has not run.
"""

import runpy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedTextHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._copies = TemporaryDirectory()
        if version == "editable":  # it runs the source files themselves
            return
        root = Path(self.root)
        # By its path, since the package's dependencies are not installed during a build.
        expand = runpy.run_path(str(root / "cwas_dask/arguments/docstrings.py"))["expand_shared_text"]
        for file in root.glob("cwas_dask/**/*.py"):
            source = file.read_text("utf-8")
            expanded = expand(source)
            if expanded != source:
                relative_path = file.relative_to(root)
                copy = Path(self._copies.name, relative_path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(expanded.encode())
                build_data["force_include"][str(copy)] = relative_path.as_posix()

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._copies.cleanup()
