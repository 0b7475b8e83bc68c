"""What a column holds, judged by its name and its first cells."""

import re
from collections.abc import Callable
from enum import IntEnum

from geocache_cvx.reading.table import DataTable
from geocache_cvx.reading.words import CLIENT, METHOD, key, word_set, words

THINGS = word_set("file object content video movie asset page")
ADDRESSES = word_set("url uri path")
COUNT_WORDS = word_set("count counts cnt views requests hits plays downloads")
DEMAND = COUNT_WORDS | word_set(
    "view request req hit play download click clicks access accesses watch stream streams visit "
    "visits impression impressions listen listens read reads load loads session sessions fetch "
    "fetches viewers visitors freq demand occurrences quantity qty"
)
PEOPLE = word_set(
    "user users session client customer account device request trace visitor event row"
)
MEASURES = word_set(
    "time timestamp unix ts date day hour hours minute week weeks month year epoch size bytes byte "
    "length len status code rating ratings stars score duration latency ms sec seconds ttl port "
    "version op rank index price lat lon latitude longitude next pid ip addr"
)
_KINDS = word_set(
    "op opcode operation method verb rw io iotype type status country device date day time"
)
_TITLES = THINGS | word_set("title name filename show film song track article episode")
_OTHER_ADDRESSES = word_set(
    "referer referrer ref origin source agent ua log thumbnail thumb image redirect host upstream"
)
_OPERATIONS = word_set("r w read write get set put post head delete add 2a 28 hit miss")
_MOMENT = re.compile(r"\d{4}[-/]\d\d([-/]\d\d|$)|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?:\d\d(:|$)")
_AMOUNT = re.compile(r"(\d+|\d{1,3}([\s,.']\d{3}){1,2})([.,]\d+)?")
_SINCE_1970 = re.compile(r"(9\d{8}|1\d{9})(\d{3}){0,3}(\.\d+)?")
_TARGET = re.compile(rf"/|{METHOD} (/|\w+://)")
_ADDRESS = re.compile(r"[a-z]+://|[\w./~%-]*/[\w.~%-]+\.[A-Za-z]\w{1,4}(\?|$)")
_HOST = re.compile(r"([a-z0-9-]+\.)+[a-z]{2,}(:\d+)?")


class Fitness(IntEnum):
    """How well a column would name files, the best first."""

    REQUESTED = 0  # paths or request lines, or addresses that the table says were asked for
    ADDRESS = 1
    TITLE = 2
    ID = 3
    OTHER = 4
    UNFIT = 5


def fitness(table: DataTable, column: int) -> Fitness:
    own = set(words(table.names[column]))
    if own & _OTHER_ADDRESSES and not is_id(table, column):
        return Fitness.OTHER
    if table.mostly(column, _TARGET.match):
        return Fitness.REQUESTED
    if table.mostly(column, _ADDRESS.match) and "type" not in own:
        follows_method = column > 0 and table.mostly(column - 1, re.compile(METHOD).fullmatch)
        return Fitness.REQUESTED if own & ADDRESSES or follows_method else Fitness.ADDRESS
    if own & ADDRESSES and not table.is_numeric(column):
        return Fitness.ADDRESS
    if is_kind(table, column) or not is_thing(table, column):
        return Fitness.UNFIT
    if is_id(table, column):
        return Fitness.ID
    return Fitness.TITLE if own & _TITLES and not table.is_numeric(column) else Fitness.OTHER


def likeliest_items(table: DataTable, columns: list[int]) -> list[int]:
    """`columns`, with the one first that most likely names the files."""

    def unlikeness(column: int) -> tuple[bool, Fitness, bool, int]:
        cells = table.sampled(column)
        is_flag = all(len(cell.removesuffix(".0")) < 2 for cell in cells)
        is_regular = is_flag or is_sorted(table, column) or not repeats(table, column)
        different = variety(table, column)
        return different < 2, fitness(table, column), is_regular, -different

    return sorted(columns, key=unlikeness)


def number_columns(table: DataTable) -> list[int]:
    columns = ((at, table.sampled(at)) for at in range(len(table.names)))
    return [at for at, cells in columns if cells and all(map(_AMOUNT.fullmatch, cells))]


def variety(table: DataTable, column: int) -> int:
    return len(set(table.sampled(column)))


def repeats(table: DataTable, column: int) -> bool:
    return variety(table, column) < len(table.sampled(column))


def is_rank(table: DataTable, column: int) -> bool:
    cells = table.sampled(column)
    counts_up = len(cells) > 2 and cells == [str(n + 1) for n in range(len(cells))]
    return counts_up or "rank" in words(table.names[column])


def is_sorted(table: DataTable, column: int) -> bool:
    """Whether it never falls, as times and row numbers do."""
    cells = [(len(cell), cell) for cell in table.sampled(column)]
    return len(cells) > 2 and cells == sorted(cells)


def is_id(table: DataTable, column: int) -> bool:
    name = table.names[column]
    return key(name).endswith("id") or bool(
        {*words(name)} & word_set("id key lbn lba sku isbn hash")
    )


def is_thing(table: DataTable, column: int) -> bool:
    """Whether the column could be about files, and not people, moments or amounts."""
    own = {word.removesuffix("id") or word for word in words(table.names[column])}
    return not (own & (PEOPLE | MEASURES | DEMAND) or is_epoch(table, column))


def is_epoch(table: DataTable, column: int) -> bool:
    return _always(table, column, _SINCE_1970.fullmatch)


def has_instants(table: DataTable) -> bool:
    """Whether rows happen at some time of day, or have a status, as single requests do."""
    return any(
        is_epoch(table, at)
        or "status" in words(name)
        or any(re.search(r"\d:(?!00:00)\d\d:\d\d", cell) for cell in table.sampled(at)[:5])
        for at, name in enumerate(table.names)
    )


def has_single_requests(table: DataTable) -> bool:
    """Whether rows have a method and a time, as those of a log do."""
    is_method = re.compile(METHOD).fullmatch
    return has_instants(table) and any(
        table.mostly(at, is_method) for at in range(len(table.names))
    )


def holds_hosts(table: DataTable, column: int) -> bool:
    """Whether a column without a name holds those of web sites."""
    return not table.names[column] and _always(table, column, _HOST.fullmatch)


def is_kind(table: DataTable, column: int) -> bool:
    """Whether the column holds dates, operations, clients' addresses or the like."""
    own = words(table.names[column])
    return (
        _always(table, column, _MOMENT.match)
        or _always(table, column, re.compile(CLIENT).match)
        or _always(table, column, lambda cell: cell.lower() in _OPERATIONS)
        or bool(own and ({*own} <= _KINDS or own[-1] == "type"))
    )


def is_measure(table: DataTable, column: int) -> bool:
    """Whether the column holds sizes, durations or the like, by its name or its fractions."""
    own = set(words(table.names[column]))
    has_fractions = any(re.fullmatch(r"\d+[.,]\d*[1-9]0*", cell) for cell in table.sampled(column))
    is_named_so = bool(own) and own <= MEASURES - word_set("rank index code")
    return table.is_numeric(column) and (has_fractions or is_named_so)


def _always(table: DataTable, column: int, holds: Callable[[str], object]) -> bool:
    cells = table.sampled(column)
    return bool(cells) and all(map(holds, cells))
