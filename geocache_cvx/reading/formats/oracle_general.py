"""libCacheSim's oracleGeneral traces: a request is 24 bytes."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa

from geocache_cvx.common.source import ByteSource
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options

_RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])


class OracleGeneral(DataTable):
    is_log = True
    unit = "record"
    names = ("time", "id", "size", "next")

    def __init__(self, source: ByteSource, known: Collection[str], options: Options) -> None:
        super().__init__(source.path, options)
        self._pieces = source.pieces()
        self.sample = [[*map(str, row)] for row in _records(source.head)[:SAMPLE].tolist()]

    @staticmethod
    def fits(source: ByteSource) -> bool:
        """By its name; or else times never fall, and each next request is a later one or none."""
        first = _records(source.head)[:1000]
        if b"\0" not in source.head[:24] or not len(first):
            return False
        later = (first["next"] > np.arange(len(first))) & (first["next"] < 2**40)
        is_next = later | np.isin(first["next"], [-1, 2**63 - 1])
        is_trace = (
            len(first) > 2 and is_next.all() and (first["time"][1:] >= first["time"][:-1]).all()
        )
        return bool(is_trace) or "oraclegeneral" in source.name.lower().rpartition("/")[2]

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        rest = b""
        number = 1
        for piece in self._pieces:
            found = _records(data := rest + piece)
            cells = [pa.array(np.ascontiguousarray(found[self.names[at]])) for at in columns]
            yield Batch(cells, number + np.arange(len(found)))
            rest = data[found.nbytes :]
            number = number + len(found)
        if rest:
            self.reject([number], f"it is cut off after {len(rest)} of its 24 bytes")


def _records(data: bytes) -> np.ndarray:
    return np.frombuffer(data, _RECORD, len(data) // _RECORD.itemsize)
