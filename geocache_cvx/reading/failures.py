"""A log also has requests for files that do not exist, and no cache can serve those."""

import re
from collections.abc import Iterator, Sequence

import pyarrow.compute as pc

from geocache_cvx.common.text import as_toml
from geocache_cvx.reading.table import Batch, DataTable
from geocache_cvx.reading.words import key

_STATUS = re.compile("(status|statuscode|responsecode|httpcode)$")
_CODE = re.compile(r"[1-5]\d\d(\.0)?")
_FAILED = re.compile(r"[45]\d\d(\.0)?")
_WORTH_A_WORD = 0.001  # of the rows, and more than one


def noting_failures(table: DataTable, columns: Sequence[int]) -> Iterator[Batch]:
    """The table's batches. At the end, a warning tells of rows with an error for their status."""
    status = _status_column(table)
    if status is None or status in columns:
        yield from table.batches(columns)
        return
    table.optional = [status]
    failed = 0
    example = ""
    for batch in table.batches([*columns, status]):
        for each in pc.value_counts(batch.columns[-1]).to_pylist():
            if _FAILED.fullmatch(code := str(each["values"]).strip()):
                failed += each["counts"]
                example = example or code
        yield Batch(batch.columns[:-1], batch.lines)
    if failed > max(1, _WORTH_A_WORD * table.rows_read):
        column = as_toml(table.names[status], is_key=True)
        table.warn(
            f"{failed:,} of {table.rows_read:,} rows have an error status such as {example}, and "
            f"count as requests; where = {{ {column} = [200, 206, 304] }} leaves "
            "them out"
        )


def _status_column(table: DataTable) -> int | None:
    """Unless `where` names it, and so the rows were chosen."""
    found = [at for at, name in enumerate(table.names) if _STATUS.search(key(name))]
    if {*found} & {table.find("where", name) for name in table.where}:
        return None
    return next((at for at in found if table.mostly(at, _CODE.fullmatch)), None)
