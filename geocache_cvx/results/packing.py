"""Arrays and lists of names in JSON: as they are when short, compressed when long."""

import base64
import hashlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

LONG = 10_000
DAMAGE = (KeyError, TypeError, ValueError, AttributeError, OverflowError, zlib.error)


def plain(value: Any, *, pack: bool) -> Any:
    """`value` in the types that JSON has."""
    if isinstance(value, Mapping):
        return {key: plain(entry, pack=pack) for key, entry in value.items()}
    if isinstance(value, list):
        return [plain(entry, pack=pack) for entry in value]
    if isinstance(value, float) and np.isnan(value):
        return None
    if isinstance(value, float) and np.isinf(value):
        value = np.array(value)
    if isinstance(value, np.ndarray | np.generic):
        lacks_words = value.dtype == float and not np.isfinite(value).all()  # in JSON
        if pack and (value.size > LONG or lacks_words):
            return {"shape": value.shape, "float64": _packed(value.astype("<f8").tobytes())}
        return value.tolist()
    if isinstance(value, tuple):  # of names
        long = pack and len(value) > LONG
        return {"json": _packed(json.dumps(value).encode())} if long else list(value)
    return value


def checksum(value: Any) -> str:
    """A digest of `value` that ignores how JSON spells numbers and orders keys."""
    if isinstance(value, Mapping):
        value = [[key, value[key]] for key in sorted(value)]
    if isinstance(value, list):
        content = " ".join(map(checksum, value)).encode()
    elif isinstance(value, np.ndarray | np.number | float | int):
        numbers = np.asarray(value, "<f8") + 0.0
        content = np.where(np.isnan(numbers), np.nan, numbers).tobytes()  # NaN has two signs
    else:
        content = json.dumps(value).encode()
    return hashlib.sha256(content).hexdigest()


def array(saved: Any) -> Any:
    """The array, number or None that `plain` was given."""
    if isinstance(saved, dict):
        return np.frombuffer(_unpacked(saved["float64"]), "<f8").reshape(saved["shape"])[()]
    if isinstance(saved, list):
        return np.array(saved, dtype=float)
    return None if saved is None else float(saved)


def texts(saved: Any) -> tuple[str, ...]:
    return tuple(json.loads(_unpacked(saved["json"])) if isinstance(saved, dict) else saved)


def _packed(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, level=1)).decode()


def _unpacked(text: str) -> bytes:
    return zlib.decompress(base64.b64decode(text))
