"""A list of cells may hold several operators' networks, which do not serve each other's users."""

import warnings
from collections.abc import Iterable

from geocache_cvx.common.errors import InputWarning, PathLike
from geocache_cvx.reading.words import key

OPERATOR_NAMES = {
    *("net", "mnc", "plmn", "mccmnc", "mno", "operator", "operatorname", "networkoperator"),
    *("carrier", "carriername", "licensee", "provider"),
}
_SHOWN = 4


def warn_of_operators(
    path: PathLike, column: str, values: Iterable[object], filtered: Iterable[object]
) -> None:
    """Unless `where` names the column, and so the mix was chosen."""
    found = sorted({str(value).strip() for value in values if value is not None} - {""})
    if len({name.lower() for name in found}) < 2 or key(column) in {
        key(str(each)) for each in filtered
    }:
        return
    some = ", ".join(f"{name!r:.40}" for name in found[:_SHOWN]) + ", ..." * (len(found) > _SHOWN)
    warnings.warn(
        f"{path}: column {column!r} names {len(found):,} operators ({some}), and all their sites "
        f"count as one network. To choose, set where = {{ {column} = {found[0]!r} }}",
        InputWarning,
        stacklevel=5,
    )
