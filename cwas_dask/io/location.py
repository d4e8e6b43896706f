"""A file or folder on any fsspec file system."""

import os
import posixpath
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any, Self

import fsspec

from cwas_dask.errors import InputError

Pathlike = str | os.PathLike[str]


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It prints without the credentials a URL may hold."""

    url: str

    @classmethod
    def of(cls, path: "Pathlike | Location") -> Self:
        if isinstance(path, Location):
            return cls(path.url)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, but got a {type(path).__name__}.")
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else os.path.abspath(os.path.expanduser(text)))

    def __str__(self) -> str:
        return self.url if self.is_local else re.sub(r"(?<=://)[^/]*@|\?.*", "", self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def __truediv__(self, name: str) -> Self:
        return type(self)(os.path.join(self.url, name) if self.is_local else f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return os.path.basename(str(self))

    @property
    def parent(self) -> Self:
        return type(self)(os.path.dirname(self.url))

    def resolve(self, path: str) -> Self:
        """`path` as seen from this folder."""
        if "://" in path or os.path.isabs(path) or path.startswith("~"):
            return type(self).of(path)
        scheme, separator, folder = self.url.rpartition("://")
        return type(self).of(scheme + separator + posixpath.normpath(f"{folder}/{path}"))

    def _filesystem(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a cached listing would be stale.
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self}: this kind of location cannot be opened. {error}") from None

    def exists(self) -> bool:
        filesystem, path = self._filesystem()
        return bool(filesystem.exists(path))

    def is_folder(self) -> bool:
        filesystem, path = self._filesystem()
        return bool(filesystem.isdir(path))

    def size(self) -> int:
        filesystem, path = self._filesystem()
        return int(filesystem.size(path))

    def stamp(self) -> list[object]:
        """What changes when the file does."""
        filesystem, path = self._filesystem()
        try:
            info = filesystem.info(path)
        except OSError as error:
            raise unreadable(self, error) from None
        return [str(self), info["size"], str(info.get("ETag") or info.get("mtime") or info.get("created"))]

    def names(self) -> list[str]:
        """The entries of this folder; none if there is no such folder."""
        filesystem, path = self._filesystem()
        try:
            entries = os.listdir(path) if self.is_local else filesystem.ls(path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(posixpath.basename(entry.rstrip("/")) for entry in entries if entry != path)

    def file_sizes(self) -> dict[str, int]:
        """Every file below this folder, by its relative path."""
        filesystem, path = self._filesystem()
        root = filesystem._strip_protocol(path)
        return {name[len(root) + 1 :]: info["size"] for name, info in filesystem.find(path, detail=True).items()}

    def glob(self) -> list[Self]:
        filesystem, path = self._filesystem()
        found = sorted(filesystem.glob(path))
        return [type(self).of(name if self.is_local else filesystem.unstrip_protocol(name)) for name in found]

    def open(self) -> IO[bytes]:
        filesystem, path = self._filesystem()
        return open(path, "rb") if self.is_local else filesystem.open(path, "rb")

    def read(self) -> bytes:
        if self.is_local:
            with open(self.url, "rb", buffering=0) as file:
                return file.readall()
        filesystem, path = self._filesystem()
        return bytes(filesystem.cat_file(path))

    def write(self, data: bytes) -> None:
        """Write the whole file or, if interrupted, none of it."""
        filesystem, path = self._filesystem()
        if not self.is_local:
            filesystem.pipe_file(path, data)
            return
        os.makedirs(os.path.dirname(path), exist_ok=True)
        partial = f"{path}.{uuid.uuid4().hex}.partial"
        try:
            with open(partial, "wb") as file:
                file.write(data)
            os.replace(partial, path)
        finally:
            with suppress(FileNotFoundError):
                os.remove(partial)

    def remove(self) -> None:
        filesystem, path = self._filesystem()
        with suppress(FileNotFoundError):
            filesystem.rm(path, recursive=True)

    def check_writable(self, mend: str) -> None:
        """Make this folder, or say why it cannot take files."""
        probe = self / f".probe-{uuid.uuid4().hex}"
        try:
            probe.write(b"")
            probe.remove()
        except OSError as error:
            raise InputError(f"{self}: cannot write here ({error.strerror or error}). {mend}") from None


def read_input(file: Location) -> bytes:
    """The bytes of a file that the user named."""
    try:
        return file.read()
    except OSError as error:
        raise unreadable(file, error) from None


def unreadable(file: Location, error: BaseException) -> InputError:
    if isinstance(error, FileNotFoundError):
        return InputError(f"{file}: no such file. Check the path.")
    if isinstance(error, IsADirectoryError):
        return InputError(f"{file}: this is a folder. Name a file in it.")
    if isinstance(error, PermissionError):
        return InputError(f"{file}: permission denied. Check that you may read it.")
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return InputError(f"{file}: the file is truncated or corrupt ({cause}). Copy or export it again.")
