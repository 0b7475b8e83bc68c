"""A list of cells may hold several operators' networks, which do not serve each other's users."""

import re
import warnings
from collections.abc import Iterable, Mapping

from geocache_cvx.common.errors import InputWarning, PathLike
from geocache_cvx.common.text import as_toml
from geocache_cvx.reading.words import key

_NAMES = {"net", "mnc", "plmn", "mccmnc", "mno", "network", "networkname", "isp", "telco"}
_WORDS = re.compile(
    "operat(or|eur|ore)|operador|carrier|licen[sc]ee|licen[sc]eholder|provider|company|owner|brand"
    "|betreiber|anbieter|exploitant|gestore|empresa|prestadora"
)
_SHOWN = 4


def names_operators(column: str) -> bool:
    return key(column) in _NAMES or _WORDS.search(key(column)) is not None


def warn_of_operators(
    path: PathLike, columns: Mapping[str, Iterable[object]], filtered: Iterable[object]
) -> None:
    """Of the first of some `columns` with several values, unless `where` has chosen among them."""
    if any(names_operators(str(each)) for each in filtered):
        return
    for column, values in columns.items():
        found = sorted({str(value).strip() for value in values if value is not None} - {""})
        if len({name.lower() for name in found}) > 1:
            _warn(path, column, found)
            return


def _warn(path: PathLike, column: str, found: list[str]) -> None:
    some = ", ".join(f"{name!r:.40}" for name in found[:_SHOWN]) + ", ..." * (len(found) > _SHOWN)
    choice = f"{as_toml(column, is_key=True)} = {as_toml(found[0])}"
    warnings.warn(
        f"{path}: column {column!r} names {len(found):,} operators ({some}), and all their sites "
        f"count as one network. To choose, set where = {{ {choice} }}",
        InputWarning,
        stacklevel=6,
    )
