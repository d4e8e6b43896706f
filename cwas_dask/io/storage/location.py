"""A file or folder on any fsspec file system."""

import glob
import io
import os
import posixpath
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Self, TypeVar
from urllib.parse import unquote

import fsspec

from cwas_dask.errors import InputError
from cwas_dask.io.storage.ranges import RangeReader
from cwas_dask.io.storage.remote import Info, Remote, Web
from cwas_dask.io.storage.retry import AccessRefused, redact, retrying
from cwas_dask.io.storage.sftp import Sftp

Value = TypeVar("Value")

_LOCAL = fsspec.filesystem("file")
Pathlike = str | os.PathLike[str]

_SPECIAL_SCHEMES: dict[str, type[Remote]] = {"http": Web, "https": Web, "sftp": Sftp, "ssh": Sftp}
# What each kind of storage calls a file's version. Stores record the first that is found, so add names at the end.
_VERSION_FIELDS = ("ETag", "mtime", "created", "etag", "last_modified", "Last-Modified")
_PARALLEL_LOOKUPS = 16


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. Only `glob` takes it for a pattern. It prints without a URL's credentials."""

    url: str

    @classmethod
    def of(cls, path: "Pathlike | Location") -> Self:
        if isinstance(path, Location):
            return cls(path.url)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, but got a {type(path).__name__}.")
        text = os.fspath(path)
        if text.startswith("file://"):
            text = _path_in_file_url(text)
        if "://" in text and not re.match(r"[A-Za-z]://", text):  # one letter is a Windows drive
            return cls(text.rstrip("/"))
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url if self.is_local else redact(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> Self:
        return type(self)(os.path.join(self.url, name) if self.is_local else f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def _is_on_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        return os.path.basename(self.url) if self.is_local else posixpath.basename(str(self))

    @property
    def parent(self) -> Self:
        return type(self)(os.path.dirname(self.url) if self.is_local else posixpath.dirname(self.url))

    def resolve(self, path: str) -> Self:
        """Return where `path` leads from this folder. An absolute path or a URL stays as it is."""
        if "://" in path or os.path.isabs(path) or path.startswith("~"):
            return type(self).of(path)
        if self.is_local:
            return type(self).of(os.path.join(self.url, path))
        scheme, separator, folder = self.url.rpartition("://")
        return type(self).of(scheme + separator + posixpath.normpath(f"{folder}/{path}"))

    def _with(self, request: Callable[[], Value]) -> Value:
        """Make a request of the storage, and again if it fails in a way that may pass."""
        return retrying(request, str(self), remote=not self.is_local)

    def _on_disk(self, action: Callable[[str], Value]) -> Value:
        return self._with(lambda: action(self.url))

    def _remote(self) -> Remote:
        scheme, _, address = self.url.partition("://")
        try:
            remote = _SPECIAL_SCHEMES.get(scheme, Remote).at(self.url)
        except (ImportError, ValueError, TypeError, OSError) as error:
            raise InputError(f"{self}: this location cannot be opened. {redact(str(error))}") from None
        # Some file systems cut a path at # or ?, and would then write to or delete a neighbour.
        path = re.sub(r"\?.*=.*", "", address.partition("::")[0].partition("/")[2])
        for character in "#?":
            if path.count(character) > remote.path.count(character):
                raise InputError(f"{self}: this kind of storage cannot have {character} in a name. Choose another.")
        return remote

    def _remotely(self, action: Callable[[Remote], Value]) -> Value:
        remote = self._remote()
        return self._with(lambda: action(remote))

    def exists(self) -> bool:
        return self._info() is not None

    def is_visible(self) -> bool:
        """Tell whether a file exists, even on storage that we can read but not list.

        Such storage refuses a request for an absent file, so as not to tell which names it holds.
        """
        try:
            return self.exists()
        except PermissionError:
            pass
        try:
            return self.name in self.parent.names()  # if so it is there, and reading it will report the refusal
        except PermissionError:
            return False

    def is_folder(self) -> bool:
        return os.path.isdir(self.url) if self.is_local else (self._info() or {}).get("type") == "directory"

    def _described(self) -> Info:
        return self._on_disk(_LOCAL.info) if self.is_local else self._remotely(lambda remote: remote.info())

    def _info(self) -> Info | None:
        try:
            return self._described()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except AccessRefused:
            if self._is_on_web:  # many servers say 403 for what is absent, and nothing there can be overwritten
                return None
            raise

    def size(self) -> int:
        return int(self._described()["size"])

    def stamp(self) -> list[object]:
        """Return the file's path, size and version, which together change when the file does."""
        try:
            info = self._described()
        except (FileNotFoundError, NotADirectoryError):
            raise unreadable(self, FileNotFoundError()) from None
        version = next((info[field] for field in _VERSION_FIELDS if info.get(field)), None)
        return [str(self), info["size"], str(version)]

    def names(self) -> list[str]:
        """List this folder. The list is empty if there is no such folder, or if a web server does not list it."""
        try:
            return sorted(self._on_disk(os.listdir)) if self.is_local else self._remotely(lambda remote: remote.names())
        except (FileNotFoundError, NotADirectoryError):
            return []
        except AccessRefused:
            if self._is_on_web:
                return []
            raise

    def is_listed(self) -> bool:
        """Tell whether `names` gives all that is here. On the web it may not, and a bucket may refuse to."""
        if self.is_local or self._is_on_web:
            return self.is_local
        try:
            self.names()
        except AccessRefused:
            return False
        return True

    def file_sizes(self, expected: Iterable[str] = ()) -> dict[str, int]:
        """Return the size in bytes of every file below this folder, by its relative path.

        On the web, and in a bucket that we may not list, only the `expected` files are looked for.
        """
        if self.is_local:
            return self._on_disk(lambda folder: dict(_local_sizes(folder)))
        if self._is_on_web:
            return self.sizes_of(expected)
        try:
            return self._remotely(lambda remote: remote.file_sizes())
        except AccessRefused:
            if sizes := self.sizes_of(expected):
                return sizes
            raise

    def sizes_of(self, names: Iterable[str]) -> dict[str, int]:
        """Return the sizes of those of these files that can be seen in this folder. Each is asked for by name."""

        def look_up(name: str) -> tuple[str, int | None]:
            try:
                return name, (self / name).size()
            except (FileNotFoundError, AccessRefused):
                return name, None

        with ThreadPoolExecutor(_PARALLEL_LOOKUPS) as pool:
            return {name: size for name, size in pool.map(look_up, names) if size is not None}

    def glob(self) -> list[Self]:
        """Return the files that match. Leading folders that exist, such as the working one, are taken as spelt."""
        folder = self.parent
        while glob.has_magic(folder.url) and not folder.is_folder():
            folder = folder.parent
        pattern = self.url[len(folder.url) :]
        if self.is_local:
            found = self._on_disk(lambda _: _LOCAL.glob(glob.escape(folder.url) + pattern))
        else:
            found = self._remotely(lambda remote: remote.glob(folder.url, pattern))
        return [type(self).of(name) for name in sorted(found)]

    def open(self, read_ahead: int = 2**18) -> IO[bytes]:
        if self.is_local:
            return self._on_disk(lambda path: open(path, "rb"))
        if not self._remote().reads_by_range:
            return self._remotely(lambda remote: remote.open(read_ahead))

        def fetch(start: int, end: int) -> bytes:
            return self._remotely(lambda remote: remote.read_range(start, end))

        return io.BufferedReader(RangeReader(fetch, self.size()), max(read_ahead, 1))

    def read(self) -> bytes:
        return self._on_disk(_read_local) if self.is_local else self._remotely(lambda remote: remote.read())

    def write(self, data: bytes) -> None:
        """Write the whole file or, if interrupted, none of it."""
        if self.is_local:
            self._on_disk(lambda path: _write_local(path, data))
        else:
            self._remotely(lambda remote: remote.write(data))

    def create(self, data: bytes) -> bool:
        """Write a file unless it exists, and say whether we did."""
        try:
            if self.is_local:
                with open(self.url, "xb") as file:
                    file.write(data)
            else:
                self._remotely(lambda remote: remote.create(data))
        except FileExistsError:
            return False
        return True

    def remove(self) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                self._on_disk(_remove_local)
            else:
                self._remotely(lambda remote: remote.remove())

    def check_writable(self, mend: str) -> None:
        """Make this folder, or say why it cannot take files."""
        probe = self / f".probe-{uuid.uuid4().hex}"
        try:
            probe.write(b"")
            probe.remove()
        except AccessRefused:
            raise
        except OSError as error:
            raise InputError(f"{self}: cannot write here ({error.strerror or error}). {mend}") from None


def _path_in_file_url(url: str) -> str:
    """Return the path in file:///data/a, file:///C:/data/a or, on Windows, file://server/share/a."""
    path = re.sub(r"^localhost(?=/)", "", url.removeprefix("file://"))
    if os.path.sep == "\\":
        if re.match(r"/?[A-Za-z]:", path):
            path = path.removeprefix("/")
        elif not path.startswith(("/", ".", "~")):
            path = f"//{path}"
    # `Path.as_uri` writes a space as %20, whereas fsspec takes a name as spelt. What is on disk says which is meant.
    escaped = re.match(r".*%[0-9A-Fa-f]{2}[^/]*", path)
    if escaped and not os.path.lexists(escaped[0]) and os.path.lexists(unquote(escaped[0])):
        return unquote(path)
    return path


def _remove_local(path: str) -> None:
    """Remove a file, or a folder and what it holds. Of a link, only the link goes."""
    if os.path.islink(path):
        os.remove(path)
    else:
        _LOCAL.rm(path, recursive=True)


def _local_sizes(folder: str) -> Iterator[tuple[str, int]]:
    for subfolder, _, names in os.walk(folder, followlinks=True):
        for file in (os.path.join(subfolder, name) for name in names):
            with suppress(FileNotFoundError):  # a broken link, or another thread's partial file
                yield file.removeprefix(folder).lstrip(os.sep).replace(os.sep, "/"), os.path.getsize(file)


def _read_local(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def _write_local(path: str, data: bytes) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(data)
        os.replace(partial, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial)


def read_input(file: Location) -> bytes:
    """Read a file that the user named. A failure becomes an InputError."""
    try:
        return file.read()
    except OSError as error:
        raise unreadable(file, error) from None


def unreadable(file: Location, error: BaseException) -> InputError:
    """Turn an error in reading a user's file into an InputError that gives the cause and the mend."""
    if isinstance(error, AccessRefused):
        return error
    if isinstance(error, FileNotFoundError):
        return InputError(f"{file}: no such file. Check the path.")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{file}: this is a folder. Name a file in it.")
    if isinstance(error, PermissionError):
        return InputError(f"{file}: permission denied. Check that you may read it.")
    if isinstance(error, ConnectionError):
        return InputError(f"{redact(str(error))}. Check the storage, and run this again.")
    cause = redact(" ".join(str(error).split()))[:200] or type(error).__name__
    return InputError(f"{file}: the file is truncated or corrupt ({cause}). Copy or export it again.")
