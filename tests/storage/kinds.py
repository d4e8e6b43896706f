"""The back ends that the storage tests run on. docs/guides/storage.md lists them too."""

import pytest

WRITABLE = ["local", "memory", "s3", "s3-no-conditional-put", "sftp", "azure", "gcs"]
READ_ONLY = ["s3-no-listing", "http", "http-no-listing"]
EVERY = WRITABLE + READ_ONLY


def on(*kinds):
    """Run a test with the fixture `storage` on each of these."""
    marks = {kind: [] if kind in ("local", "memory") else [pytest.mark.slow] for kind in kinds}
    return pytest.mark.parametrize("storage", [pytest.param(kind, marks=marks[kind]) for kind in kinds], indirect=True)
