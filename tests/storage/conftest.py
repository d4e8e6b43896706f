import shutil
import uuid
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import pytest

from cwas_dask.io.storage import remote, retry
from cwas_dask.io.storage.location import Location
from tests.storage import servers


@dataclass
class Storage:
    """An empty folder on some back end. `publish(folder)` copies a local folder into it, as its owner would."""

    root: Location
    publish: Callable[[Path], Location]
    is_writable: bool = True
    on_disk: Path | None = None  # where the server keeps the folder
    server: object = None


@pytest.fixture(autouse=True)
def _no_waiting(monkeypatch):
    monkeypatch.setattr(retry, "WAITS", (0,) * len(retry.WAITS))
    monkeypatch.setattr(remote, "SETTLING_SECONDS", 0)


@pytest.fixture(scope="session")
def started(tmp_path_factory):
    """`started(servers.azure)` gives that server's URL and folder, and starts it the first time."""
    running = {}

    def start(server):
        if server not in running:
            folder = tmp_path_factory.mktemp(server.__name__)
            running[server] = stack.enter_context(server(folder)), folder
        return running[server]

    with ExitStack() as stack:
        yield start


def upload(folder, root):
    for file in folder.rglob("*"):
        if file.is_file():
            (root / file.relative_to(folder.parent).as_posix()).write(file.read_bytes())
    return root / folder.name


def _writable(url, on_disk=None):
    root = Location.of(url)
    return Storage(root, lambda folder: upload(folder, root), on_disk=on_disk)


def _s3(kind, name, stack):
    rules = SimpleNamespace(conditional_put=kind != "s3-no-conditional-put", public_only=kind == "s3-no-listing")
    stack.enter_context(servers.restricted_s3(rules))
    storage = _writable(f"s3://study/{name}")

    def publish_as_owner(folder):
        rules.public_only = False
        place = upload(folder, storage.root)
        rules.public_only = True
        return place

    return Storage(storage.root, publish_as_owner, is_writable=False) if rules.public_only else storage


def _web(kind, served, stack):
    served.mkdir()
    server = stack.enter_context(servers.web(served.parent, is_plain=kind == "http-no-listing"))
    root = Location.of(f"http://{servers.HOST}:{server.server_port}/{served.name}")

    def publish(folder):
        shutil.copytree(folder, served / folder.name, dirs_exist_ok=True)
        return root / folder.name

    return Storage(root, publish, is_writable=False, on_disk=served, server=server)


@pytest.fixture
def storage(request, tmp_path, started):
    """Parametrised, indirectly, by the names in tests/storage/kinds.py."""
    kind, name = request.param, uuid.uuid4().hex
    with ExitStack() as stack:
        if kind == "local":
            yield _writable(tmp_path / name, tmp_path / name)
        elif kind == "memory":
            yield _writable(f"memory://study/{name}")
        elif kind.startswith("s3"):
            request.getfixturevalue("s3")
            yield _s3(kind, name, stack)
        elif kind.startswith("http"):
            yield _web(kind, tmp_path / name, stack)
        else:
            url, folder = started({"sftp": servers.sftp, "azure": servers.azure, "gcs": servers.google}[kind])
            yield _writable(f"{url}/{name}", folder / "root" / name if kind == "sftp" else None)
