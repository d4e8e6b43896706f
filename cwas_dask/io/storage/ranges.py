"""A seekable file made of requests for ranges of bytes, each of which can be retried by itself."""

import io
from collections.abc import Callable
from typing import Any


class RangeReader(io.RawIOBase):
    """A file of `size` bytes. `fetch(start, end)` gives that range, or the whole file if the server ignores ranges."""

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch = fetch
        self._size = size
        self._position = 0
        self._whole: bytes | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}
        self._position = max(0, origins[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._size)

    def _take(self, count: int) -> bytes:
        start = self._position
        end = min(start + count, self._size)
        if start >= end:
            return b""
        if self._whole is None:
            data = self._fetch(start, end)
            if len(data) > end - start:  # the server ignored the range, so keep the file and ask no more
                self._whole = data
        if self._whole is not None:
            data = self._whole[start:end]
        self._position += len(data)
        return data
