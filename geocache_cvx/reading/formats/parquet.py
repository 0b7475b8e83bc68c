"""Parquet tables, and GeoParquet. A field of a struct is called a.b."""

import json
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa

from geocache_cvx.common.source import ByteSource
from geocache_cvx.network.projection import DEGREES
from geocache_cvx.reading.cells import is_typed_number
from geocache_cvx.reading.formats.json_rows import loaded
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Geometry, Options, Texts, as_text
from geocache_cvx.reading.wkb import point_text
from geocache_cvx.reading.words import cell_text

_DAMAGE = (pa.ArrowException, OSError, LookupError, ValueError, OverflowError)
_ROWS_AT_ONCE = 2**20


class Parquet(DataTable):
    """Each column is read by itself, so that one that is not used cannot spoil the file."""

    unit = "row"

    def __init__(self, source: ByteSource, known: Collection[str], options: Options) -> None:
        import pyarrow.parquet

        super().__init__(source.path, options)
        self._open = ExitStack()
        with self._explained():
            path = self._open.enter_context(source.on_disk())
            self._file = self._open.enter_context(pyarrow.parquet.ParquetFile(path))
            self._fields = [name for field in self._file.schema_arrow for name in _leaves(field)]
        rows = min(self._file.metadata.num_rows, SAMPLE)
        columns = [self._first_cells(name) or [""] * rows for name in self._fields]
        # pandas saves an index without a name under this one.
        names = ["" if name.startswith("__index_level_") else name for name in self._fields]
        self._index = self._range_index()
        if self._index is not None:
            self.spare = len(names)
            names.append(cell_text(self._index["name"]))
            columns.append(as_text(self._indexed(np.arange(rows))).to_pylist())
        self.names = tuple(names)
        self.sample = [*zip(*columns, strict=False)]
        self.geometry = self._geometry()

    @staticmethod
    def fits(source: ByteSource) -> bool:
        return source.head.startswith(b"PAR1\x15")

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        stored = list(dict.fromkeys(self._fields[at] for at in columns if at != self.spare))
        first = 0
        with self._open, self._explained():
            for batch in self._file.iter_batches(_ROWS_AT_ONCE, columns=stored):
                table = _flat(batch)
                rows = first + np.arange(len(batch))
                cells = [
                    self._indexed(rows) if at == self.spare else plain(table[self._fields[at]])
                    for at in columns
                ]
                yield Batch(cells, rows + 1)
                first += len(batch)

    def whole(self, columns: list[str] | None = None) -> Any:
        """Some columns or all, as the Arrow table that the file has."""
        with self._explained():
            return self._file.read(columns)

    def _first_cells(self, name: str) -> list[str]:
        with suppress(*_DAMAGE, StopIteration):
            batch = next(self._file.iter_batches(SAMPLE, columns=[name], use_threads=False))
            return [*map(cell_text, plain(_flat(batch)[name]).to_pylist())]
        return []

    def _metadata(self, name: bytes) -> dict[str, Any]:
        found = loaded((self._file.metadata.metadata or {}).get(name, b""))
        return found if isinstance(found, dict) else {}

    def _range_index(self) -> dict[str, Any] | None:
        """The index that pandas saves as a start and a step, unless it only numbers the rows."""
        match self._metadata(b"pandas").get("index_columns"):
            case [{"name": name, "start": int(start), "stop": int(stop), "step": int(step)}]:
                if step == 0:
                    return None
                is_whole = len(range(start, stop, step)) == self._file.metadata.num_rows
                is_all_there_is = (start, step) != (0, 1) and len(self._fields) == 1
                if is_whole and (name is not None or is_all_there_is):
                    return {"name": name, "start": start, "step": step}
        return None

    def _indexed(self, rows: Any) -> Texts:
        assert self._index is not None
        return pa.array(self._index["start"] + self._index["step"] * rows)

    def _geometry(self) -> Geometry | None:
        """From GeoParquet's metadata, or else from Parquet's own type for geometries."""
        match self._metadata(b"geo"):
            case {"primary_column": str(name), "columns": dict(described)}:
                about = described.get(name)
            case _:
                name, about = self._typed_geometry()
        if not isinstance(about, dict):
            return None
        crs = about.get("crs", DEGREES)  # the specification's default; null means unknown
        crs = json.dumps(crs) if isinstance(crs, dict) else crs
        for x, y in ((name, name), (f"{name}.x", f"{name}.y")):
            if x in self.names and y in self.names:
                return Geometry(self.names.index(x), self.names.index(y), crs)
        return None

    def _typed_geometry(self) -> tuple[str, dict[str, Any] | None]:
        for column in self._file.schema:
            about = loaded(column.logical_type.to_json()) or {}
            if about.get("Type") in ("Geometry", "Geography"):
                crs = str(about.get("crs") or DEGREES).replace("srid:", "EPSG:")
                if crs.startswith("projjson:"):
                    return column.path, {"crs": self._metadata(crs.partition(":")[2].encode())}
                return column.path, {"crs": about["crs"] if crs.startswith("{") else crs}
        return "", None

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise self.error(
                f"this Parquet file is damaged or too unusual: {error!s:.200}"
            ) from None


def _leaves(field: Any) -> list[str]:
    kind = getattr(field.type, "storage_type", field.type)
    if not pa.types.is_struct(kind):
        return [field.name]
    return [f"{field.name}.{name}" for inner in kind for name in _leaves(inner)]


def _flat(batch: Any) -> Any:
    columns = [
        each.storage if pa.types.is_struct(getattr(each.type, "storage_type", pa.null())) else each
        for each in batch.columns
    ]
    table = pa.table(columns, names=batch.schema.names)
    while any(pa.types.is_struct(each) for each in table.schema.types):
        table = table.flatten()
    return table


def plain(column: Any) -> Texts:
    """A column of any of Arrow's types, as strings or numbers."""
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if getattr(cells.type, "extension_name", "") == "arrow.uuid":
        return pa.array([*map(cell_text, cells.to_pylist())], pa.string())
    cells = getattr(cells, "storage", cells)
    if is_typed_number(cells):
        return cells
    if "binary" in str(cells.type) and not pa.types.is_nested(cells.type):
        return pa.array([*map(_readable, cells.to_pylist())], pa.string())
    if pa.types.is_nested(cells.type):
        return pa.array([*map(cell_text, cells.to_pylist())], pa.string())
    return as_text(cells)


def _readable(cell: bytes | None) -> str:
    return point_text(cell) or (cell or b"").decode(errors="backslashreplace")
