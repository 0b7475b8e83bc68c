"""When each request was made, however the log or the spreadsheet spells it."""

import re
import warnings
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.values import Array, Integers
from geocache_cvx.network.requests import moment
from geocache_cvx.reading.cells import Numbers
from geocache_cvx.reading.table import Column, DataTable, Texts, as_text
from geocache_cvx.reading.words import key, word_set, words

TIME_NAMES = (
    {"timestamp", "datetime", "timelocal", "timeiso8601", "ts", "epoch", "unixtime"},
    {"time"},
    {"date", "day"},
)
_DAY = 86_400
_EPOCH = re.compile(r"(9\d{8}|[12]\d{9})(\d{3}){0,3}(\.\d+)?")
_COMPACT = re.compile(r"(19|20)\d\d(0\d|1[012])[0-3]\d([012]\d([0-5]\d){0,2})?")
_DATE = re.compile(  # a fourth number would make it an address, or a list of timers
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d\d(\d\d)?)(?!\d|[/.]\d)"
    r"|[A-Za-z]{3}(?=.*\d{4}).* \d\d?:\d\d"
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
_YEAR_LAST = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b,?"
_NAMED_ZONE = r" [A-Z]{2,4}T\b"
_SPELLINGS = (
    (r"(:\d\d),(\d+)", r"\1.\2"),  # a decimal comma
    (r"^(\d\d?)/([A-Za-z]{3})/(\d{4}):", r"\1 \2 \3 "),  # a web log's
    (r"^(\d{8})(\d\d|\d{4})$", r"\1T\2"),  # without seconds
    (r" \([^)]*\)$", ""),  # JavaScript names the zone after its offset
    (r" ?(?:GMT|UTC)([+-])(\d)\b", r" \10\2"),  # parsers read GMT+2 as POSIX does, backwards
    (r" ?(?:GMT|UTC)([+-])", r" \1"),
    (r" GMT\b", " UTC"),
    (r" (@|at) ", " "),  # Kibana's, and Google's
)
_DOUBTS = {
    _NAMED_ZONE: "the name of the zone was ignored",
    r"^\d\d-\d\d-\d\d\b": "the last number of the date was taken for the year",
}
_SPREADSHEET_DAYS = (25_569, 73_051)  # the years 1970 to 2100
_SPREADSHEET_DIGITS = 3  # of a second, so that midnight does not fall on the day before
_UNITS = (  # each has its length in seconds, and the words for it in a column's name
    ("nanoseconds", 1e-9, word_set("ns nsec nanos nanoseconds")),
    ("microseconds", 1e-6, word_set("us µs usec micros microseconds")),
    ("milliseconds", 1e-3, word_set("ms msec millis milliseconds")),
    ("minutes", 60, word_set("min mins minute minutes")),
    ("hours", 3600, word_set("h hr hrs hour hours")),
    ("days", _DAY, word_set("day days jd mjd")),
)
_FIRST_SECOND = 1e8
_LAST_SECOND = 1e11  # a larger number since 1970 is in thousandths, or finer
_PLAUSIBLE = (7.9e8, 2.2e9)  # the years 1995 to 2039, for a unit that is guessed
# Each has its ticks in a second, and the seconds from its start to 1970.
_OTHER_CLOCKS = {
    "Windows' ticks since 1601": (1e7, 11_644_473_600),
    ".NET's ticks since the year 1": (1e7, 62_135_596_800),
    "microseconds since 1601": (1e6, 11_644_473_600),
    "tenths of a microsecond since 1970": (1e7, 0),
}


def time_columns(
    table: DataTable, chosen: Column | Literal[False] | None, taken: set[int | None]
) -> list[int]:
    """No column, or one, or that of the date and that of the time of day."""
    if chosen is False:
        return []
    free = [at for at in range(len(table.names)) if at not in taken]
    dated = [at for at in free if _mostly(table, at, _DATE.match)]
    if chosen is None:
        named = [at for group in TIME_NAMES for at in free if key(table.names[at]) in group]
        numbered = [at for at in free if _may_be_time(table, at)]
        since_1970 = [at for at in numbered if _mostly(table, at, _EPOCH.fullmatch)]
        dated += [
            at for at in numbered if table.names[at] and _mostly(table, at, _COMPACT.fullmatch)
        ]
        hours = [at for at in free if _mostly(table, at, _TIME_OF_DAY.fullmatch)]
        by_content = [*hours[: bool(dated)], *dated, *since_1970]
        likely = [*(at for at in named if at in by_content), *by_content, *named]
        if not likely:
            return []
        rivals = {*dated, *(at for at in free if _mostly(table, at, _EPOCH.fullmatch))}
        if likely[0] not in named and len(rivals) > 1:
            table.warn(
                f"took {table.label(likely[0])} for the time; "
                f"{table.setting('time', likely[0])} confirms it"
            )
        found = likely[0]
    else:
        found = table.find("time", chosen) or 0
    if not _mostly(table, found, _TIME_OF_DAY.fullmatch):
        if chosen is None and found not in by_content and not _rises(table, found):
            table.warn(
                f"sorted by {table.label(found)}, which may be a duration; set "
                f"{table.setting('time', found)}, or time = false to keep the order of the rows"
            )
        hours = [at for at in free if at != found and key(table.names[at]) in ("time", "hour")]
        if hours and found in dated and not any(":" in cell for cell in table.sampled(found)):
            table.warn(
                f"{table.label(hours[0])} is not written as 10:30, so only the dates in "
                f"{table.label(found)} count, and a day's rows keep their order"
            )
        return [found]
    if not dated:
        table.warn(
            f"{table.label(found)} has no dates, so the rows keep their order; "
            "time = false confirms it"
        )
        return []
    return [dated[0], found]


class Times:
    """Reads batch after batch. A date such as 03/04/2026 is read both ways, until all are seen."""

    def __init__(self, table: DataTable, columns: list[int], day_first: bool | None) -> None:
        self._table = table
        self._label = table.label(columns[0])
        self._day_first = day_first
        is_compact = _mostly(table, columns[0], _COMPACT.fullmatch)
        is_number = len(columns) == 1 and table.is_numeric(columns[0]) and not is_compact
        is_number &= not _mostly(table, columns[0], _DATE.match)
        self._numbers = Numbers(table, columns[0], least=-np.inf, small=True) if is_number else None
        self._words = words(table.names[columns[0]])
        self._example = ""
        self._said: set[str] = set()

    def read(self, cells: list[Texts], lines: Integers) -> Array:
        """Seconds, in one row or in two: day first, and month first. NaN where it was rejected."""
        if self._numbers is not None:
            return self._numbers(cells[0], lines)[None]
        parts = [pc.utf8_trim(as_text(each).cast(pa.string()), " []'") for each in cells]
        distinct = pc.dictionary_encode(pc.binary_join_element_wise(*parts, " "))
        readings = self._readings(distinct.dictionary)[:, np.asarray(distinct.indices)]
        if (bad := np.isnan(readings).all(axis=0)).any():
            cell = distinct[int(bad.argmax())].as_py()
            cause = f"{self._label} is {cell!r:.60}, not a time such as 2026-03-04 10:30"
            if bad.all() and not self._table.options.get("skip_bad_rows"):
                advice = (
                    "choose another column with time, or keep the rows' order with time = false"
                )
                raise self._table.error_at(lines[0], f"{cause}; {advice}")
            self._table.reject(lines[bad], cause)
        return readings

    def settled(self, batches: list[Array]) -> Array:
        """The one reading that fits every row."""
        seconds = np.concatenate([each[0] for each in batches])
        if self._numbers is not None:
            return self._in_seconds(seconds)
        if all(len(each) == 1 for each in batches):
            return seconds
        other = np.concatenate([each[-1] for each in batches])
        fitting = [each for each in (seconds, other) if not np.isnan(each).any()]
        if not fitting:
            raise self._table.error(
                f"{self._label} has some dates with the day first, and some with the month"
            )
        if not np.array_equal(fitting[0], fitting[-1]):
            raise self._table.error(
                f"{self._example!r:.60} in {self._label} could have the day or the month first; "
                "set day_first = true or day_first = false"
            )
        return np.asarray(fitting[0])

    def _readings(self, texts: Texts) -> Array:
        for spelling, usual in _SPELLINGS:
            texts = pc.replace_substring_regex(texts, spelling, usual)
        for pattern, doubt in _DOUBTS.items():
            if pattern not in self._said and (
                some := texts.filter(pc.match_substring_regex(texts, pattern))
            ):
                self._said.add(pattern)
                self._table.warn(f"in times such as {some[0].as_py()!r:.60}, {doubt}")
        texts = pc.replace_substring_regex(texts, _NAMED_ZONE, "")
        if not (year_last := texts.filter(pc.match_substring_regex(texts, _YEAR_LAST))):
            return _seconds(texts)[None]
        self._example = self._example or year_last[0].as_py()
        day_first = self._day_first
        if day_first is None and re.match(r"\d+\.", self._example):  # nobody writes 12.31.2026
            day_first = True
        orders = (
            [r"\3-\2-\1", r"\3-\1-\2"]
            if day_first is None
            else [r"\3-\2-\1" if day_first else r"\3-\1-\2"]
        )
        return np.array([_seconds(_year_first(texts, order)) for order in orders])

    def _in_seconds(self, numbers: Array) -> Array:
        first, last = _SPREADSHEET_DAYS
        is_date = any("date" in word or "time" in word for word in self._words)
        if is_date and first < numbers.min() and numbers.max() < last and (numbers % 1).any():
            self._table.warn(f"took {self._label} for a spreadsheet's days since 1900")
            return np.round((numbers - first) * _DAY, _SPREADSHEET_DIGITS)
        if _is_plausible(seconds := _since_1970(numbers)):
            return seconds
        for unit, length, spellings in _UNITS:
            if not spellings.isdisjoint(self._words):
                self._table.warn(f"took {self._label} for {unit}, by its name")
                return numbers * length
        if np.median(numbers) < _PLAUSIBLE[1]:
            return seconds
        fitting = {
            name: others
            for name, (per_second, start) in _OTHER_CLOCKS.items()
            if _is_plausible(others := numbers / per_second - start)
        }
        name, seconds = next(iter(fitting.items()), ("a count since 1970", seconds))
        if len(fitting) != 1:
            self._table.warn(
                f"took {self._label} for {name}, so the log starts at {moment(seconds.min())}; "
                "if its unit is another, write it as dates or in seconds"
            )
        return seconds


def _is_plausible(seconds: Array) -> bool:
    return bool(_PLAUSIBLE[0] < np.median(seconds) < _PLAUSIBLE[1])


def _since_1970(numbers: Array) -> Array:
    """Seconds, from those or from thousandths, millionths or billionths."""
    is_since_1970 = numbers.min() > _FIRST_SECOND  # then each row shows its own unit
    while numbers.max() > _LAST_SECOND:
        is_seconds = is_since_1970 & (numbers <= _LAST_SECOND)
        numbers = np.where(is_seconds, numbers, numbers / 1000)
    return numbers


def _year_first(texts: Texts, order: str) -> Texts:
    """In ISO's order and widths, so that no parser swaps the day and the month back."""
    texts = pc.replace_substring_regex(texts, _YEAR_LAST, order)
    for short, full in (
        (r"^([7-9]\d-)", r"19\1"),
        (r"^(\d\d-)", r"20\1"),
        (r"^(\d{4})-(\d)-", r"\1-0\2-"),
        (r"^(\d{4}-\d\d)-(\d)\b", r"\1-0\2"),
        (r"^\d{4}-(1[3-9]|[2-9]\d)-.*", ""),
    ):
        texts = pc.replace_substring_regex(texts, short, full)
    return texts


def _seconds(texts: Texts) -> Array:
    """Since 1970. A time without a zone counts as UTC, and one without a year is NaN."""
    import pandas as pd

    cells = pd.Series(texts.to_pylist(), dtype=object)
    seconds = np.full(len(cells), np.nan)
    is_left = np.array(pc.match_substring_regex(texts, r"\d{4}|\d-[A-Za-z]{3}-\d\d"), bool)
    for form in ("ISO8601", "%d %b %Y %H:%M:%S %z", "%Y-%m-%d %I:%M:%S %p", "mixed"):
        if is_left.any():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about zones by name, which stay the same in a log
                moments = pd.to_datetime(cells[is_left], format=form, utc=True, errors="coerce")
            seconds[is_left] = (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
            is_left &= np.isnan(seconds)
    return seconds


def _mostly(table: DataTable, column: int, matches: Any) -> bool:
    return table.mostly(column, lambda cell: matches(cell.strip("[]")))


def _may_be_time(table: DataTable, column: int) -> bool:
    own = set(words(table.names[column]))
    return not own or bool(
        own & {"time", "timestamp", "ts", "date", "at", "epoch", "unix", "t", "msec"}
    )


def _rises(table: DataTable, column: int) -> bool:
    try:
        numbers = [float(cell) for cell in table.sampled(column)]
    except ValueError:
        return True
    return numbers == sorted(numbers)
