"""Stopping a call at each change that it makes to storage, as a kill or a full disk would."""

import errno
import itertools
import os
import threading
from contextlib import contextmanager

import pytest

from cwas_dask.io.storage.location import Location


class Killed(BaseException):
    """No handler of errors catches it."""


@contextmanager
def stopping_at(step, *, killed=True):
    """Fail the change numbered `step`. If `killed`, so does every later one, and no cleaning up can happen.

    The lease is exempt, since this process outlives the kill and would still hold it.
    """
    changes, lock = itertools.count(), threading.Lock()

    def failing(function):
        def change(place, *arguments, **options):
            if not any(name in str(place) for name in (".lease", ".probe-")):
                with lock:
                    number = next(changes)
                if killed and number >= step:
                    raise Killed
                if number == step:
                    raise OSError(errno.ENOSPC, "No space left on device")
            return function(place, *arguments, **options)

        return change

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in [(Location, "write"), (Location, "remove"), (os, "link")]:
            patch.setattr(owner, name, failing(getattr(owner, name)))
        yield changes


def count_changes(call):
    with stopping_at(float("inf")) as changes:
        call()
    return next(changes)


def steps_of(count, most):
    """Up to `most` of the steps, evenly spread. Set CWAS_EVERY_STEP to try them all."""
    stride = 1 if os.environ.get("CWAS_EVERY_STEP") else -(-count // most)
    return sorted({*range(0, count, stride), count - 1})


def files_in(place):
    """Every file below a folder or a URL, with its contents."""
    folder = Location.of(place)
    return {name: (folder / name).read() for name in folder.file_sizes()}


def write_files(place, files):
    for name, data in files.items():
        (Location.of(place) / name).write(data)
