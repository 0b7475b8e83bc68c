"""Which column names the files, and which counts their requests.

One rule holds: a guess that could change the answer is either safe or said. Where another column is
likelier, reading stops; where another is merely possible, it warns. Both name the key to set.
"""

import re
from typing import Literal

from geocache_cvx.common.values import Array
from geocache_cvx.reading.table import Column, Table
from geocache_cvx.reading.words import is_number, key, words


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_THINGS = _set("file object content video movie asset page")
_ADDRESSES = _set("url uri path")
ITEM_NAMES = (
    _set("item itemid items"),
    _set("id name filename key title") | _ADDRESSES | _THINGS | {f"{each}id" for each in _THINGS},
    _set(
        "csuristem objid requesturi requesturl requestpath clientrequesturi "
        "clientrequestpath urloriginal urlpath"
    ),
    _set("csuri"),
)
_COUNT_WORDS = _set("count counts cnt views requests hits plays downloads")
COUNT_NAMES = _COUNT_WORDS | _set("popularity weight frequency pageviews n")
_DEMAND = _COUNT_WORDS | _set(
    "view request req hit play download click clicks access accesses watch stream streams visit "
    "visits impression impressions listen listens read reads load loads session sessions fetch "
    "fetches viewers visitors freq demand occurrences quantity qty"
)
_NEUTRAL = _THINGS | _set("total num number no of n nb sum all unique daily weekly monthly item")
_NOT_DEMAND = _set(
    "retry retries error errors fail failed failure failures byte bytes word words char line hop "
    "redirect packet attempt chunk segment frame header comment like dislike"
)
_PEOPLE = _set("user users session client customer account device request trace visitor event row")
_MEASURES = _set(
    "time timestamp unix ts date day hour minute week month year epoch size bytes byte length len "
    "status code rating ratings stars score duration latency ms sec seconds ttl port version "
    "op rank index price lat lon latitude longitude next pid ip addr"
)
_KINDS = _set(
    "op opcode operation method verb rw io iotype type status country device date day time"
)
_OPERATIONS = _set("r w read write get set put post head delete add 2a 28 hit miss")
_MOMENT = re.compile(r"\d{4}[-/]\d\d([-/]\d\d|$)|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d(:|$)")
_SERVERS = _set(
    "vhost virtualhost cshost xhostheader requesthost httphost servername clientrequesthost"
)
_CLIENTS = _set("remoteaddr remoteip clientip ip cip")


def count_column(table: Table, chosen: Column | Literal[False] | None) -> int | None:
    """The column of counts, or None if a row is one request."""
    if chosen is not None or table.is_log:
        return None if chosen is False else table.find("count", chosen)
    named = {at: set(words(name)) for at, name in enumerate(table.names) if table.is_numeric(at)}
    counting = {at: own for at, own in named.items() if own & _COUNT_WORDS}
    likely = {key(table.names[at]) for at, own in counting.items() if not own & _NOT_DEMAND}
    found = table.find("count", None, [(COUNT_NAMES | likely) - {"n"}, {"n"}])
    if found is None and not counting:
        return None
    found = next(iter(counting)) if found is None else found
    if "hits" in words(table.names[found]) and any("misses" in own for own in named.values()):
        table.warn(
            f"{table.label(found)} leaves out the requests that missed; {_settle(table, found)}"
        )
    if found in counting and (others := counting[found] - _DEMAND - _NEUTRAL):
        doubt = (
            f"{table.label(found)} may count something other than requests; {_settle(table, found)}"
        )
        is_bare = not counting[found] & (_DEMAND - _set("count counts cnt"))
        if others & _NOT_DEMAND or (is_bare and _has_instants(table)):
            raise table.error(doubt)
        table.warn(doubt)
    return found


def doubt_rows_as_requests(
    table: Table, names: list[str], counts: Array, taken: set[int | None]
) -> None:
    """A table read as a log, or a header read as a request, would be wrong in silence."""
    some, bare = names[:1000], table.names == ("",) and table.options.get("delimiter") is None
    if bare and all(" " in name and any(map(is_number, name.split())) for name in some):
        table.warn('each whole line was taken for an item; for columns, set delimiter to " "')
    elif len(names) > 1 and counts.max() == 1 and not table.is_log:
        unused = [at for at in range(len(table.names)) if at not in taken]
        numeric = [at for at in unused if table.is_numeric(at)]
        amounts = [at for at in numeric if not is_rank(table, at)]
        if numeric and not amounts:
            raise table.error(
                f"every item has just one row, and {table.label(numeric[0])} looks like a rank, "
                "which is no count; for a ranked list use zipf with names, or else set count"
            )
        if amounts:
            listed = " or ".join(map(table.label, amounts[:8]))
            raise table.error(
                f"every item has just one row; set count to {listed}, as in "
                f"{table.setting('count', amounts[0])}, or count = false if a row is one request"
            )
        table.warn("every item has just one row, so all are equally popular")
    elif bare and "header" not in table.options and len(names) > 2:
        stands_out = counts[0] == 1 and not is_number(names[0])
        if stands_out and all(map(is_number, some[1:])):
            table.warn(f"took {names[0][:60]!r} for an item; if it is a header, set header to true")
    else:
        filtered = {table.find("where", name) for name in table.where}
        _doubt_unused_counts(table, taken | filtered)


def _doubt_unused_counts(table: Table, taken: set[int | None]) -> None:
    """Each row is about to count once, although a column of numbers may be the counts."""
    unused = [at for at in _number_columns(table) if at not in taken and not table.is_log]
    for at in unused:
        own = set(words(table.names[at]))
        if own & _DEMAND and own <= _DEMAND | _NEUTRAL and not _is_sorted(table, at):
            raise table.error(f"{table.label(at)} may count the requests; {_settle(table, at)}")
    for at in unused:
        own = set(words(table.names[at]))
        is_known = own & (_MEASURES | _NOT_DEMAND | _PEOPLE - {"users"}) or _is_id(table, at)
        is_unnamed_field = not own and (_has_instants(table) or _is_sorted(table, at))
        if not (is_known or is_unnamed_field or _is_epoch(table, at) or "offset" in own):
            table.warn(
                f"each row counts once, and {table.label(at)} is unused; {_settle(table, at)}"
            )
            return


def item_column(table: Table, chosen: Column | None, taken: set[int | None]) -> int | None:
    """The column of items, or None if the table has nothing but counts."""
    nested = {
        key(name)
        for name in table.names
        if {*words(name)[-1:]} & _ADDRESSES and "." in name and not name.startswith("log.")
    }
    found = table.find("item", chosen, [*ITEM_NAMES, nested])
    others = [at for at in range(len(table.names)) if at not in taken]
    if found is not None:
        if chosen is None and not table.is_log and key(table.names[found]) in _set("id name key"):
            rivals = [
                at for at in others if at != found and _is_id(table, at) and _is_thing(table, at)
            ]
            _doubt_item(table, found, rivals[: _repeats(table, found)], stop=False)
        return found
    if not others:
        return None
    named = [at for at in others if table.names[at]]
    textual = [at for at in others if not table.is_numeric(at)]
    found = next((each[0] for each in (others, named, textual) if len(each) == 1), None)
    rivals = sorted((at for at in others if at != found), key=lambda at: _unlikeness(table, at))
    if found is None:
        listed = ", ".join(map(table.label, others[:16]))
        raise table.error(
            f"cannot tell which column names the files; set item to one of {listed}, "
            f"most likely {table.setting('item', rivals[0])}"
        )
    is_kind = _is_kind(table, found)
    if (is_kind and not rivals) or (not is_kind and _is_measure(table, found)):
        table.warn(
            f"{table.label(found)} does not look like files; "
            f"{table.setting('item', found)} confirms it"
        )
    possible = [at for at in rivals if at in _number_columns(table) and _is_thing(table, at)]
    more = [
        at for at in possible if _is_id(table, at) or _variety(table, at) > _variety(table, found)
    ]
    more = [at for at in more if table.names[at] or not _is_sorted(table, at)]
    _doubt_item(table, found, rivals if is_kind else more, stop=is_kind)
    return found


def server_column(table: Table, items: int) -> int | None:
    """The column that says which site a path belongs to, in a log that serves several."""
    keys = [key(name) for name in table.names]
    if (
        not all(cell.startswith(("/", "*", "-")) for cell in table.sampled(items))
        and not table.is_log
    ):
        return None
    servers = _SERVERS | ({"host"} if _CLIENTS & {*keys} else set())
    found = sorted(
        (at for at, name in enumerate(keys) if name in servers),
        key=lambda at: keys[at] != "xhostheader",
    )
    if (
        not found
        and "host" in keys
        and not table.is_log
        and 1 < _variety(table, keys.index("host")) < 10
    ):
        table.warn(
            f"equal paths under different values of {table.label(keys.index('host'))} "
            "were taken for one file; "
            f"{table.setting('item', items)} confirms it, or choose one site with where"
        )
    return found[0] if found else None


def is_rank(table: Table, column: int) -> bool:
    cells = table.sampled(column)
    return "rank" in words(table.names[column]) or (
        len(cells) > 2 and cells == [str(n + 1) for n in range(len(cells))]
    )


def _doubt_item(table: Table, found: int, rivals: list[int], *, stop: bool) -> None:
    if not rivals:
        return
    theirs, ours = (table.setting("item", at) for at in (rivals[0], found))
    if stop:
        raise table.error(
            f"{table.label(found)} does not look like files; set item, most likely {theirs}, "
            f"or else {ours}"
        )
    table.warn(
        f"took {table.label(found)} for the files, but {table.label(rivals[0])} could name them; "
        f"set item to say which: {ours} or {theirs}"
    )


def _settle(table: Table, column: int) -> str:
    return f"set count: {table.setting('count', column)}, or count = false if a row is one request"


def _number_columns(table: Table) -> list[int]:
    is_amount = re.compile(r"(\d+|\d{1,3}([\s,.']\d{3}){1,2})([.,]\d+)?").fullmatch
    columns = ((at, table.sampled(at)) for at in range(len(table.names)))
    return [at for at, cells in columns if cells and all(map(is_amount, cells))]


def _variety(table: Table, column: int) -> int:
    return len(set(table.sampled(column)))


def _repeats(table: Table, column: int) -> bool:
    return _variety(table, column) < len(table.sampled(column))


def _is_sorted(table: Table, column: int) -> bool:
    """Whether it never falls, as times and row numbers do."""
    cells = [(len(cell), cell) for cell in table.sampled(column)]
    return len(cells) > 2 and cells == sorted(cells)


def _is_id(table: Table, column: int) -> bool:
    name = table.names[column]
    return key(name).endswith("id") or bool({*words(name)} & _set("id key lbn lba sku isbn hash"))


def _is_thing(table: Table, column: int) -> bool:
    """Whether the column could be about files, and not people, moments or amounts."""
    own = {word.removesuffix("id") or word for word in words(table.names[column])}
    return not (own & (_PEOPLE | _MEASURES | _DEMAND) or _is_epoch(table, column))


def _is_epoch(table: Table, column: int) -> bool:
    since_1970 = re.compile(r"(9\d{8}|1\d{9})(\d{3}){0,3}(\.\d+)?").fullmatch
    return bool(cells := table.sampled(column)) and all(map(since_1970, cells))


def _has_instants(table: Table) -> bool:
    """Whether rows happen at some time of day, or have a status, as single requests do."""
    return any(
        _is_epoch(table, at)
        or "status" in words(name)
        or any(re.search(r"\d:(?!00:00)\d\d:\d\d", cell) for cell in table.sampled(at)[:5])
        for at, name in enumerate(table.names)
    )


def _is_kind(table: Table, column: int) -> bool:
    """Whether the column holds dates, operations or the like."""
    cells, own = table.sampled(column), set(words(table.names[column]))
    by_cells = all(map(_MOMENT.match, cells)) or {cell.lower() for cell in cells} <= _OPERATIONS
    return bool(cells and by_cells) or bool(
        own and (own <= _KINDS or words(table.names[column])[-1] == "type")
    )


def _is_measure(table: Table, column: int) -> bool:
    """Whether the column holds sizes, durations or the like, by its name or its fractions."""
    own = set(words(table.names[column]))
    has_fractions = any(re.fullmatch(r"\d+[.,]\d*[1-9]0*", cell) for cell in table.sampled(column))
    is_named_so = bool(own) and own <= _MEASURES - _set("rank index code")
    return table.is_numeric(column) and (has_fractions or is_named_so)


def _unlikeness(table: Table, column: int) -> tuple[bool, bool, bool, int]:
    """Sorts the columns that could be the items, the likeliest first."""
    is_unfit = _is_kind(table, column) or not _is_thing(table, column)
    is_regular = _is_sorted(table, column) or not _repeats(table, column)
    is_regular = is_regular or all(
        len(cell.removesuffix(".0")) < 2 for cell in table.sampled(column)
    )
    return is_unfit, not _is_id(table, column), is_regular, -_variety(table, column)
