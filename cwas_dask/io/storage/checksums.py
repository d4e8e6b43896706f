"""Telling whether the files that we read back are the ones that we wrote."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from cwas_dask.errors import InputError, listing
from cwas_dask.io.storage.location import Location
from cwas_dask.keys import digest

Checksums = Mapping[str, Sequence[Any]]  # by relative path, a file's size and its SHA-256

MISSING = "is missing"
ALTERED = "is corrupt, altered or out of place"
READERS = 8
_SEAL = "seal"
_MOST_BYTES_FOR_QUICK = 2**30


class Damage(InputError):
    """Something that we wrote does not read back as it was."""

    @classmethod
    def of(cls, folder: Location, problems: Mapping[str, str], mend: str) -> "Damage":
        found = listing((f"{name} {problem}" for name, problem in problems.items()), 5)
        return cls(f"{folder} is damaged: {found}. {mend}")


def checksum(data: bytes) -> list[Any]:
    return [len(data), hashlib.sha256(data).hexdigest()]


def sealed(record: Mapping[str, Any]) -> dict[str, Any]:
    """Return a JSON record with a hash of its own contents added, which is called its seal."""
    plain = json.loads(json.dumps({name: value for name, value in record.items() if name != _SEAL}))
    return dict(plain, **{_SEAL: digest(plain)})


def is_intact(record: Mapping[str, Any]) -> bool:
    """Tell whether a record fits its seal. Those of version 0.1.0 have neither a seal nor checksums, and pass."""
    if _SEAL not in record and "checksums" not in record:
        return True
    return bool(record.get(_SEAL) == sealed(record)[_SEAL])


def read_json(file: Location) -> dict[str, Any]:
    """Read the JSON object in a file. It is empty if there is no such file, or the file holds something else."""
    try:
        record = json.loads(file.read())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return {}
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        return {}
    return record if isinstance(record, dict) else {}


def read_sealed(file: Location) -> dict[str, Any]:
    """Read a record as `read_json` does. It is also empty if it does not fit its seal."""
    record = read_json(file)
    return record if is_intact(record) else {}


def problem_of(file: Location) -> str:
    """Say whether a file that did not read back is missing or altered."""
    return ALTERED if file.exists() else MISSING


def read_checked(folder: Location, name: str, expected: Sequence[Any] | None, mend: str) -> bytes:
    """Read one of our files, and raise `Damage` if it is missing or lacks the `expected` checksum."""
    try:
        data = (folder / name).read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise Damage.of(folder, {name: MISSING}, mend) from None
    if expected and checksum(data) != list(expected):
        raise Damage.of(folder, {name: ALTERED}, mend)
    return data


def is_quick_to_read(folder: Location, size: int) -> bool:
    return folder.is_local and size <= _MOST_BYTES_FOR_QUICK


def size_problem(found: int | None, expected: int | None) -> str | None:
    """Say what is wrong with a file's size, or return None. `found` is None if it is missing."""
    if found is None:
        return MISSING
    if expected is None:
        return None if found else "is empty"
    return None if found == expected else f"has {found:,} bytes in place of {expected:,}"


def find_damage(
    folder: Location, expected: Checksums, sizes: Mapping[str, int], read: Callable[[str], bool]
) -> dict[str, str]:
    """Say what is wrong with each damaged file, going by `sizes` and, where `read(name)` is true, by its contents."""

    def problem(name: str) -> str | None:
        if wrong := size_problem(sizes.get(name), expected[name][0]):
            return wrong
        return ALTERED if read(name) and checksum((folder / name).read()) != list(expected[name]) else None

    with ThreadPoolExecutor(READERS) as pool:
        return {name: wrong for name, wrong in zip(expected, pool.map(problem, expected), strict=True) if wrong}
