"""Loaded into a command's workers, to record each long task that they finish and to hold them for a kill.

CWAS_WATCH names a folder. Each finished task leaves a file there, named for the task, that holds the worker's process
id. With CWAS_WATCH_STOP=N, a worker waits for ever before any task after its first N, and leaves a file that says so.
"""

import os
import threading
from pathlib import Path

from cwas_dask.engine import checkpoints, graph


def watched(function, name_of, finished):
    folder, most = Path(os.environ["CWAS_WATCH"]), float(os.environ.get("CWAS_WATCH_STOP", "inf"))

    def call(*arguments):
        if len(finished) >= most:
            (folder / f"waiting-{os.getpid()}").touch()
            threading.Event().wait()
        value = function(*arguments)
        finished.append(name_of(*arguments))
        with open(folder / finished[-1], "a") as record:
            print(os.getpid(), file=record)
        return value

    return call


def dask_setup(worker):
    finished = []
    graph.run_block = watched(graph.run_block, lambda job, block, *_: f"block-{block.indices[0]}", finished)
    checkpoints._call_and_keep = watched(
        checkpoints._call_and_keep, lambda cache, *_: f"part-{cache.folder.name}", finished
    )
