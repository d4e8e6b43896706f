"""Keys that name a computation by everything it depends on."""

import hashlib
import json

import numpy as np


def digest(*parts: object) -> str:
    """A hash of arrays and JSON values, the same in every process."""
    return hashlib.sha256(json.dumps(parts, default=_encode, sort_keys=True).encode()).hexdigest()[:24]


def _encode(value: object) -> object:
    """What stands for a NumPy value in the JSON that is hashed."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"cannot hash a {type(value).__name__}")
    if value.dtype.kind in "OUT":  # objects and strings, whose bytes may be pointers
        return value.tolist()
    return [value.dtype.str, value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
