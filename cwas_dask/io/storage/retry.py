"""Trying again when storage fails for a moment, and keeping secrets out of what is reported."""

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

from cwas_dask.errors import InputError

Value = TypeVar("Value")

WAITS = (0.1, 0.5, 2.0, 5.0)
_PASSING = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT}  # as on a network drive
_FINAL = (FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)


class AccessRefused(PermissionError, InputError):
    """Remote storage turned a request down. Code that can do without a file catches it as it would a local refusal."""


def redact(text: str) -> str:
    """Remove the user information and the query from each URL in a text. Off the web, a bare `?` is part of a name."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(https?://[^\s?]*|://[^\s?]*(?=\?[^\s'\"]*=))\?[^\s'\"]*", r"\1", text)


def http_status(error: BaseException) -> int | None:
    """Return the HTTP status behind an error of aiohttp, Azure, gcsfs or s3fs, or None if there was no answer."""
    for attribute in ("status", "status_code", "code"):
        if isinstance(status := getattr(error, attribute, None), int):
            return status
    response = getattr(error.__cause__, "response", None)  # s3fs raises its errors from botocore's
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None


def _is_refusal(error: Exception) -> bool:
    if isinstance(error, PermissionError) or str(error).startswith("Forbidden"):  # the second is gcsfs's 403
        return True
    kind = type(error).__name__
    return "Credentials" in kind or "Authentication" in kind or http_status(error) in (401, 403)


def _final_error(error: Exception, place: str, is_last_try: bool) -> Exception | None:
    """Return the error to raise in place of `error`, or None if another try may succeed."""
    if isinstance(error, _FINAL):
        return type(error)(place)  # its message may be the whole URL
    cause = redact(" ".join(str(error).split()))[:300] or type(error).__name__
    if _is_refusal(error):
        return AccessRefused(
            f"{place}: access was refused ({cause}). Check the credentials in this environment and in each worker's."
        )
    if isinstance(error, NotImplementedError):
        return InputError(f"{place}: this kind of storage cannot do that ({cause}).")
    if is_last_try:
        return ConnectionError(f"{place}: still failing after {len(WAITS) + 1} tries ({cause})")
    return None


def retrying(action: Callable[[], Value], place: str, *, remote: bool) -> Value:
    """Call `action`, and again after each of the `WAITS` while it fails in a way that may pass.

    `place` names the file in messages, and must hold no credentials.
    """
    for wait in (*WAITS, None):
        try:
            return action()
        except Exception as error:  # each remote file system has exceptions of its own
            code = getattr(error, "errno", None)
            if code == errno.EROFS or (not remote and code not in _PASSING):
                raise
            final = _final_error(error, place, is_last_try=wait is None)
        if final:  # raised out here, since a worker sends an error with its context, which may not pickle
            raise final
        time.sleep(wait or 0)
    raise AssertionError
