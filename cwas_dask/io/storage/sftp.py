"""Files on an SSH server, through the paramiko client that fsspec connects."""

import os
import posixpath
import socket
import stat
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from typing import Any

import fsspec

from cwas_dask.io.storage.remote import Info, Remote

_TIMEOUT_SECONDS = 60


class _Connection:
    """One login for all of a process's threads, which take turns.

    paramiko's client cannot serve two threads at once, and servers turn away a burst of logins.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._turn = threading.RLock()
        self._filesystem: Any = None

    @contextmanager
    def borrow(self) -> Iterator[Any]:
        """Lend the fsspec file system to one thread, connecting again if the last connection was lost."""
        with self._turn:
            if self._filesystem is None or self._filesystem.ftp.get_channel().closed:
                self._connect()
            try:
                yield self._filesystem
            except (TimeoutError, EOFError):  # a late answer would be taken for that of the next request
                self._filesystem.client.close()
                raise

    def _connect(self) -> None:
        if self._filesystem is not None:
            self._filesystem.client.close()
        self._filesystem = fsspec.filesystem("sftp", skip_instance_cache=True, **self._options)
        channel = self._filesystem.ftp.get_channel()
        channel.settimeout(_TIMEOUT_SECONDS)
        if isinstance(link := channel.get_transport().sock, socket.socket):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each small request waits 40 ms


_connections: dict[tuple[int, str], _Connection] = {}  # by process id, since a forked worker needs its own, and server


class Sftp(Remote):
    """One path on an SSH server. Unlike an object store, it has real folders, links and half-written files."""

    reads_by_range = True

    def __init__(self, connection: _Connection, path: str) -> None:
        self.connection = connection
        self.path = path

    @classmethod
    def at(cls, url: str) -> "Sftp":
        fsspec.get_filesystem_class("sftp")  # which says what to install if paramiko is missing
        server, _, path = url.partition("://")[2].partition("/")
        options = fsspec.utils.infer_storage_options(f"sftp://{server}")
        del options["protocol"], options["path"]
        return cls(_connections.setdefault((os.getpid(), server), _Connection(options)), f"/{path}")

    @contextmanager
    def _client(self) -> Iterator[Any]:
        with self.connection.borrow() as filesystem:
            yield filesystem.ftp

    def info(self) -> Info:
        with self._client() as client:
            found = client.stat(self.path)
        kind = "directory" if stat.S_ISDIR(found.st_mode) else "file"
        return {"type": kind, "size": found.st_size, "mtime": found.st_mtime}

    def names(self) -> list[str]:
        with self._client() as client:
            return sorted(client.listdir(self.path))

    def file_sizes(self) -> dict[str, int]:
        with self._client() as client:
            return {name.removeprefix(self._prefix): size for name, size in _sizes_below(client, self.path)}

    def glob(self, folder_url: str, pattern: str) -> list[str]:
        if "?" in self.path or "#" in self.path:  # fsspec would cut the pattern there
            raise NotImplementedError("over SFTP a pattern cannot hold ? or #; use * in their place")
        with self.connection.borrow() as filesystem:
            return Remote(filesystem, self.path).glob(folder_url, pattern)

    def read(self) -> bytes:
        content = BytesIO()
        with self._client() as client:
            client.getfo(self.path, content)
        return content.getvalue()

    def read_range(self, start: int, end: int) -> bytes:
        with self._client() as client, client.open(self.path, "rb") as file:
            return b"".join(file.readv([(start, end - start)]))

    def write(self, data: bytes) -> None:
        partial = f"{self.path}.{uuid.uuid4().hex}.partial"
        with self._client() as client:
            _make_folder(client, posixpath.dirname(self.path))
            try:
                client.putfo(BytesIO(data), partial)
                client.posix_rename(partial, self.path)
            except OSError:
                with suppress(OSError):
                    client.remove(partial)
                raise

    def create(self, data: bytes) -> None:
        with self._client() as client:
            _make_folder(client, posixpath.dirname(self.path))
            try:
                file = client.open(self.path, "wbx")
            except OSError:  # the protocol has no error code for a file that exists
                if self._exists():
                    raise FileExistsError(self.path) from None
                raise
            with file:
                file.write(data)

    def remove(self) -> None:
        with self._client() as client:
            _remove(client, self.path, client.lstat(self.path).st_mode)


def _make_folder(client: Any, folder: str) -> None:
    try:
        client.stat(folder)
    except FileNotFoundError:
        _make_folder(client, posixpath.dirname(folder))
        try:
            client.mkdir(folder)
        except PermissionError:
            raise
        except OSError:
            client.stat(folder)  # all is well if another process has just made it


def _sizes_below(client: Any, folder: str) -> Iterator[tuple[str, int]]:
    """Yield the path and the size of each file below a folder. Links are followed, as on a local disk."""
    with suppress(FileNotFoundError):
        for entry in client.listdir_attr(folder):
            path = posixpath.join(folder, entry.filename)
            with suppress(FileNotFoundError):  # a broken link
                found = client.stat(path) if stat.S_ISLNK(entry.st_mode) else entry
                if stat.S_ISDIR(found.st_mode):
                    yield from _sizes_below(client, path)
                else:
                    yield path, found.st_size


def _remove(client: Any, path: str, mode: int) -> None:
    """Remove a file, or a folder and what it holds. Of a link, only the link goes."""
    with suppress(FileNotFoundError):
        if stat.S_ISDIR(mode):
            for entry in client.listdir_attr(path):
                _remove(client, posixpath.join(path, entry.filename), entry.st_mode)
            client.rmdir(path)
        else:
            client.remove(path)
