"""What `Location` does at a URL. fsspec's file systems differ in many details, and this module evens them out."""

import errno
import glob
import inspect
import posixpath
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any

import fsspec
from fsspec.archive import AbstractArchiveFileSystem

from cwas_dask.io.storage.retry import http_status

Info = dict[str, Any]  # fsspec's description of a file: its "type", its "size", and whatever else the storage gives

# Without a conditional write, how long a rival's write is given to arrive before ours is read back.
SETTLING_SECONDS = 1.0
_PARALLEL_DELETES = 32


class Remote:
    """One path on an fsspec file system. Each method tries once: `Location` does the retrying."""

    # Whether `Location.open` builds a file from `read_range`, since the file system's own would not be retried.
    reads_by_range = False

    def __init__(self, filesystem: Any, path: str) -> None:
        self.filesystem = filesystem
        self.path = path

    @classmethod
    def at(cls, url: str) -> "Remote":
        options = {"use_listings_cache": False}  # other processes write here too, so a cached listing would be stale
        first, _, rest = url.partition("::")
        if rest and "://" not in rest:  # to fsspec, any `::` chains two file systems
            kind = fsspec.get_filesystem_class(first.partition("://")[0])
            if not issubclass(kind, AbstractArchiveFileSystem):
                filesystem, path = fsspec.core.url_to_fs(url.replace("::", "\0"), **options)
                return cls(filesystem, path.replace("\0", "::"))
        return cls(*fsspec.core.url_to_fs(url, **options))

    @property
    def _prefix(self) -> str:
        """How the path of everything in this folder begins."""
        return self.path.rstrip("/") + "/" if self.path else ""

    def info(self) -> Info:
        return dict(self.filesystem.info(self.path))

    def names(self) -> list[str]:
        entries = [entry.rstrip("/") for entry in self.filesystem.ls(self.path, detail=False)]
        return sorted({posixpath.basename(entry) for entry in entries if entry.startswith(self._prefix)})

    def _find(self, with_folders: bool = False) -> dict[str, Info]:
        """Describe this file, or everything in this folder, by full path."""
        found = self.filesystem.find(self.path, withdirs=with_folders, detail=True)
        if not isinstance(found, dict):  # adlfs answers with a list of names when the path is a file
            found = {name: self.filesystem.info(name) for name in found}
        # For an absent `age`, gcsfs before 2025.3.1 answers with `age2` and `age.tsv`, which are not ours.
        return {name: info for name, info in found.items() if name == self.path or name.startswith(self._prefix)}

    def file_sizes(self) -> dict[str, int]:
        return {
            name.removeprefix(self._prefix): info["size"]
            for name, info in self._find().items()
            if name != self.path and not name.endswith("/")
        }

    def glob(self, folder_url: str, pattern: str) -> list[str]:
        """Return the URLs that match this path, which is `folder_url`, taken as spelt, followed by `pattern`."""
        if not self.path.endswith(pattern):
            return [self.filesystem.unstrip_protocol(name) for name in self.filesystem.glob(self.path)]
        folder = self.path.removesuffix(pattern)
        # The file system's own names lack the host and the account, so each is put back under the user's URL.
        return [folder_url + name.removeprefix(folder) for name in self.filesystem.glob(glob.escape(folder) + pattern)]

    def open(self, read_ahead: int) -> IO[bytes]:
        return self.filesystem.open(self.path, "rb", block_size=read_ahead)

    def read(self) -> bytes:
        """Read the file in one request. Newer s3fs would first ask for its size, to fetch a large one in parts."""
        filesystem = self.filesystem
        if "s3" in filesystem.protocol and "max_concurrency" in inspect.signature(filesystem._cat_file).parameters:
            return bytes(filesystem.cat_file(self.path, max_concurrency=1))
        return bytes(filesystem.cat_file(self.path))

    def read_range(self, start: int, end: int) -> bytes:
        return bytes(self.filesystem.cat_file(self.path, start=start, end=end))

    def _check_no_version(self) -> None:
        """Refuse a name such as `age#1`, which gcsfs takes for version 1 of another file, `age`."""
        if "gcs" in self.filesystem.protocol and self.filesystem.split_path(self.path)[2] is not None:
            raise NotImplementedError("it takes the end of this name for a version; choose a name without # or ?")

    def write(self, data: bytes) -> None:
        self._check_no_version()
        self.filesystem.pipe_file(self.path, data)

    def create(self, data: bytes) -> None:
        """Write a file, or raise FileExistsError."""
        self._check_no_version()
        if self._exists():  # some servers ignore the condition on a write
            raise FileExistsError(self.path)
        try:
            self.filesystem.pipe_file(self.path, data, mode="create")
        except Exception as error:
            if http_status(error) == 412:  # Precondition Failed, which s3fs knows only in Amazon's own wording
                raise FileExistsError(self.path) from None
            if http_status(error) != 501 and getattr(error, "errno", None) != errno.ENOSYS:  # Not Implemented
                raise
            self._create_unconditionally(data)

    def _create_unconditionally(self, data: bytes) -> None:
        """Create a file on storage that has no conditional write.

        Of writers that all saw no file, the last one wins, and the others learn it by reading the file back.
        """
        if self._exists():
            raise FileExistsError(self.path)
        self.write(data)
        time.sleep(SETTLING_SECONDS)
        if self.read() != data:
            raise FileExistsError(self.path)

    def _exists(self) -> bool:
        try:
            self.info()
        except FileNotFoundError:
            return False
        return True

    def remove(self) -> None:
        """Remove this file or folder, file by file, since fsspec's `rm` takes its path for a pattern."""
        self._check_no_version()

        def remove_file(name: str) -> None:
            with suppress(FileNotFoundError):
                self.filesystem.rm_file(name)

        if self.filesystem.async_impl:  # an object store, which has no folders of its own
            with ThreadPoolExecutor(_PARALLEL_DELETES) as pool:
                list(pool.map(remove_file, self._find()))
            return
        found = self._find(with_folders=True)
        for name in sorted(found, reverse=True):  # a folder comes after what it holds
            if found[name]["type"] == "directory":
                with suppress(FileNotFoundError):
                    self.filesystem.rmdir(name)
            else:
                remove_file(name)


class Web(Remote):
    """A web server. It is only read, and may have no listings."""

    reads_by_range = True

    def info(self) -> Info:
        try:
            info = super().info()
        except FileNotFoundError as error:
            # fsspec calls every failure a missing file, a 503 and a refused connection among them.
            if isinstance(error.__cause__, Exception) and http_status(error.__cause__) not in (404, 410):
                raise error.__cause__ from None
            raise
        if info.get("url", "").endswith("/"):  # servers redirect a folder's URL to one that ends in a slash
            info.update(type="directory", size=0)
        elif info["size"] is None:  # sent compressed, or in pieces
            info["size"] = len(self.read())
        return info

    def names(self) -> list[str]:
        """List the links on a folder's page, without those that only sort it or lead out of it."""
        return [name for name in super().names() if name not in (".", "..") and not name.startswith(("?", "#"))]

    def write(self, data: bytes) -> None:
        raise OSError(errno.EROFS, "a web address can only be read")

    def create(self, data: bytes) -> None:
        self.write(data)

    def remove(self) -> None:
        raise OSError(errno.EROFS, "a web address can only be read")
