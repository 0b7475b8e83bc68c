"""Which column names the files, and which counts their requests.

One rule holds: a guess that could change the answer is either safe or said. Where another column is
likelier, reading stops; where another is merely possible, it warns. Both name the key to set.
"""

from typing import Literal

from geocache_cvx.common.text import counted
from geocache_cvx.common.values import Array
from geocache_cvx.reading import contents
from geocache_cvx.reading.cells import holds_percentages
from geocache_cvx.reading.contents import (
    ADDRESSES,
    COUNT_WORDS,
    DEMAND,
    MEASURES,
    PEOPLE,
    THINGS,
    Fitness,
)
from geocache_cvx.reading.table import Column, DataTable
from geocache_cvx.reading.words import is_number, key, word_set, words

_VAGUE_NAMES = word_set("id name key")  # of anything, not only of files
ITEM_NAMES = (
    word_set("item itemid items"),
    _VAGUE_NAMES | word_set("filename title") | ADDRESSES | THINGS | {f"{x}id" for x in THINGS},
    word_set(
        "csuristem objid requesturi requesturl requestpath clientrequesturi "
        "clientrequestpath urloriginal urlpath"
    ),
    word_set("csuri"),
)
COUNT_NAMES = COUNT_WORDS | word_set("popularity weight frequency pageviews n")
_SHARES = word_set("share percent percentage pct")
_NEUTRAL = (
    THINGS
    | _SHARES
    | word_set("total num number no of n nb sum all unique daily weekly monthly item")
)
_NOT_DEMAND = word_set(
    "retry retries error errors fail failed failure failures byte bytes word words char line hop "
    "redirect packet attempt chunk segment frame header comment like dislike"
)
_SERVERS = word_set(
    "vhost virtualhost cshost xhostheader requesthost reqhost httphost servername clientrequesthost"
)
_CLIENTS = word_set("remoteaddr remoteip clientip ip cip")
_MOST_SITES = 10  # a column called host with more values holds clients
_FEW_ROWS = 5  # a shorter table says nothing about whether its column of items is right
_NEARLY_ALL = 0.9


def count_column(table: DataTable, chosen: Column | Literal[False] | None) -> int | None:
    """The column of counts, or None if a row is one request."""
    if chosen is not None:
        return None if chosen is False else table.find("count", chosen)
    named = {at: set(words(name)) for at, name in enumerate(table.names) if table.is_numeric(at)}
    if table.is_log:
        return _count_in_log(table, named)
    shares = {at: named.pop(at) for at in list(named) if holds_percentages(table, at)}
    counting = {at: own for at, own in named.items() if own & COUNT_WORDS}
    likely = {key(table.names[at]) for at, own in counting.items() if not own & _NOT_DEMAND}
    rivals = table.named([(COUNT_NAMES | likely) - {"n"}, {"n"}])
    rivals = [at for at in rivals if at not in shares or table.names[at].isalpha()] or rivals
    if len(rivals) > 1:
        raise table.ambiguity("count", rivals)
    if (found := next(iter([*rivals, *counting]), None)) is None:
        return _share_of_requests(table, shares)
    if "hits" in words(table.names[found]) and any("misses" in own for own in named.values()):
        table.warn(
            f"{table.label(found)} leaves out the requests that missed; {_settle(table, found)}"
        )
    if found in counting and (others := counting[found] - DEMAND - _NEUTRAL):
        doubt = (
            f"{table.label(found)} may count something other than requests; {_settle(table, found)}"
        )
        is_bare = not counting[found] & (DEMAND - word_set("count counts cnt"))
        if others & _NOT_DEMAND or (is_bare and contents.has_instants(table)):
            raise table.error(doubt)
        table.warn(doubt)
    elif key(table.names[found]) != "count" and contents.has_single_requests(table):
        table.warn(f"took {table.label(found)} for the counts; {_settle(table, found)}")
    return found


def _count_in_log(table: DataTable, named: dict[int, set[str]]) -> int | None:
    """A log's `count` is the number of events that a line stands for. Other names may mean that."""
    if (found := table.find("count", None, [{"count"}])) is not None:
        return found
    for at, own in named.items():
        if own & COUNT_WORDS and own <= DEMAND | _NEUTRAL | {"x"}:
            _warn_of_unused(table, at)
    return None


def _share_of_requests(table: DataTable, shares: dict[int, set[str]]) -> int | None:
    """The one column of percentages whose name says that it is a share of the demand."""
    found = [at for at, own in shares.items() if own <= DEMAND | _NEUTRAL and table.names[at]]
    return found[0] if len(found) == 1 else None


def doubt_variety(
    table: DataTable, items: int, files: int, *, is_counted: bool, is_guessed: bool
) -> None:
    """One file, or a new file in nearly every request, is the mark of a wrong column."""
    if table.rows_read < _FEW_ROWS and not (files == 1 and is_guessed and not table.where):
        return
    if files == 1:
        doubt = "names just one file"
    elif not is_counted and files >= _NEARLY_ALL * table.rows_read:
        requests = counted(table.rows_read, "request")
        doubt = f"names {files:,} different files in {requests}, so a cache can hardly help"
    else:
        return
    others = contents.likeliest_items(table, [at for at in range(len(table.names)) if at != items])
    choices = f": {table.choices('item', others[:3])}" if others else ""
    table.warn(f"{table.label(items)} {doubt}; set item if that is wrong{choices}")


def doubt_rows_as_requests(
    table: DataTable, names: list[str], counts: Array, taken: set[int | None]
) -> None:
    """A table read as a log, or a header read as a request, would be wrong in silence."""
    some = names[:1000]
    is_bare_list = table.names == ("",) and table.options.get("delimiter") is None
    if is_bare_list and all(" " in name and any(map(is_number, name.split())) for name in some):
        table.warn('each whole line was taken for an item; for columns, set delimiter to " "')
    elif len(names) > 1 and counts.max() == 1 and not table.is_log:
        _doubt_single_rows(table, taken)
    elif is_bare_list and "header" not in table.options and len(names) > 2:
        stands_out = counts[0] == 1 and not is_number(names[0])
        if stands_out and all(map(is_number, some[1:])):
            table.warn(f"took {names[0][:60]!r} for an item; if it is a header, set header to true")
    elif not table.is_log:
        filtered = {table.find("where", name) for name in table.where}
        _doubt_unused_counts(table, taken | filtered | {table.spare})


def _doubt_single_rows(table: DataTable, taken: set[int | None]) -> None:
    """No item has a second row, so the table is likelier to hold counts than requests."""
    numeric = [at for at in range(len(table.names)) if at not in taken and table.is_numeric(at)]
    numeric = [at for at in numeric if not contents.is_epoch(table, at)]
    amounts = [at for at in numeric if not contents.is_rank(table, at)]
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
    if table.rows_read < _FEW_ROWS:  # or else `doubt_variety` speaks
        table.warn("every item has just one row, so all are equally popular")


def _doubt_unused_counts(table: DataTable, taken: set[int | None]) -> None:
    """Each row is about to count once, although a column of numbers may be the counts."""
    unused = [at for at in contents.number_columns(table) if at not in taken]
    for at in unused:
        own = set(words(table.names[at]))
        if own & DEMAND and own <= DEMAND | _NEUTRAL and not contents.is_sorted(table, at):
            raise table.error(f"{table.label(at)} may count the requests; {_settle(table, at)}")
    known = MEASURES | _NOT_DEMAND | (PEOPLE - {"users"}) | word_set("offset station cell site")
    for at in unused:
        own = set(words(table.names[at]))
        is_known = own & known or contents.is_id(table, at) or contents.is_epoch(table, at)
        is_field = not own and (contents.has_instants(table) or contents.is_sorted(table, at))
        if not (is_known or is_field or _is_constant_in_a_log(table, at)):
            _warn_of_unused(table, at)
            return


def _is_constant_in_a_log(table: DataTable, column: int) -> bool:
    return contents.variety(table, column) == 1 and contents.has_instants(table)


def item_column(table: DataTable, chosen: Column | None, taken: set[int | None]) -> int | None:
    """The column of items, or None if the table has nothing but counts."""
    if chosen is not None:
        return table.find("item", chosen)
    others = [at for at in range(len(table.names)) if at not in taken]
    nested = {
        key(name)
        for name in table.names
        if {*words(name)[-1:]} & ADDRESSES and "." in name and not name.startswith("log.")
    }
    if len(named := table.named([*ITEM_NAMES, nested])) > 1:
        raise table.ambiguity("item", contents.likeliest_items(table, named))
    if named:
        return _item_by_name(table, named[0], [at for at in others if at != named[0]])
    return _item_by_content(table, others) if others else None


def _item_by_name(table: DataTable, found: int, others: list[int]) -> int:
    """A column with a usual name, unless that names the request, the program or the log file."""
    if table.is_log:
        return found
    is_vague = key(table.names[found]) in _VAGUE_NAMES
    variety = contents.variety(table, found)
    names_no_files = variety == 1 or (is_vague and not contents.repeats(table, found))
    addresses = [
        at
        for at in others
        if contents.fitness(table, at) <= Fitness.ADDRESS
        and contents.variety(table, at) not in (1, variety)
    ]
    if names_no_files and len(addresses) == 1 and contents.has_instants(table):
        return addresses[0]
    if not is_vague:
        return found
    requested = [at for at in _requested(table, others) if contents.variety(table, at) != variety]
    ids = [at for at in others if contents.is_id(table, at) and contents.is_thing(table, at)]
    _doubt_item(table, found, requested + (ids if contents.repeats(table, found) else []))
    return found


def _item_by_content(table: DataTable, columns: list[int]) -> int:
    """The only column that can be meant, or else the only one that holds what was requested."""
    named = [at for at in columns if table.names[at]]
    textual = [at for at in columns if not table.is_numeric(at)]
    requested = _requested(table, columns)
    alone = [each[0] for each in (columns, named, textual, requested) if len(each) == 1]
    ranked = contents.likeliest_items(table, columns)
    if not alone:
        choices = table.choices("item", ranked)
        raise table.error(
            f"cannot tell which column names the files; set item to one of: {choices}"
        )
    found = alone[0]
    rivals = [at for at in ranked if at != found]
    is_kind = contents.is_kind(table, found)
    if is_kind and rivals:
        choices = table.choices("item", [*rivals, found])
        raise table.error(
            f"{table.label(found)} does not look like files; set item to one of: {choices}"
        )
    if is_kind or contents.is_measure(table, found):
        table.warn(
            f"{table.label(found)} does not look like files; "
            f"{table.setting('item', found)} confirms it"
        )
    _doubt_item(table, found, [at for at in rivals if _could_number_files(table, at, found)])
    return found


def _requested(table: DataTable, columns: list[int]) -> list[int]:
    return [at for at in columns if contents.fitness(table, at) is Fitness.REQUESTED]


def _could_number_files(table: DataTable, column: int, found: int) -> bool:
    """Whether a column of numbers may be the ids of files, of which `found` is only the kind."""
    if column not in contents.number_columns(table) or not contents.is_thing(table, column):
        return False
    if contents.is_id(table, column):
        return True
    if contents.fitness(table, found) is Fitness.REQUESTED:
        return False
    is_row_number = not table.names[column] and contents.is_sorted(table, column)
    return not is_row_number and contents.variety(table, column) > contents.variety(table, found)


def server_column(table: DataTable, items: int) -> int | None:
    """The column that says which site a path belongs to, in a log that serves several."""
    keys = [key(name) for name in table.names]
    are_paths = all(cell.startswith(("/", "*", "-")) for cell in table.sampled(items))
    if not (are_paths or table.is_log):
        return None
    servers = _SERVERS | ({"host"} if _CLIENTS & {*keys} else set())
    found = [at for at, name in enumerate(keys) if name in servers]
    if found:
        return min(found, key=lambda at: keys[at] != "xhostheader")
    hosts = [
        at for at, name in enumerate(keys) if name == "host" or contents.holds_hosts(table, at)
    ]
    hosts = [at for at in hosts if at != items and 1 < contents.variety(table, at) < _MOST_SITES]
    if hosts and are_paths:
        table.warn(
            f"equal paths under different values of {table.label(hosts[0])} were taken for one "
            f"file; {table.setting('item', items)} confirms it, or choose one site with where"
        )
    return None


def _doubt_item(table: DataTable, found: int, rivals: list[int]) -> None:
    if rivals:
        table.warn(
            f"took {table.label(found)} for the files, but {table.label(rivals[0])} could name "
            f"them; set item to say which: {table.choices('item', [found, rivals[0]])}"
        )


def _warn_of_unused(table: DataTable, column: int) -> None:
    table.warn(
        f"each row counts once, and {table.label(column)} is unused; {_settle(table, column)}"
    )


def _settle(table: DataTable, column: int) -> str:
    return f"set count: {table.setting('count', column)}, or count = false if a row is one request"
