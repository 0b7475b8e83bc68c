"""Split lines at runs of spaces, except inside quotes and brackets."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.values import Integers, Mask
from geocache_cvx.reading.table import Texts

_BRACKETS = (b"[]", b"{}")


class Fields:
    """The fields of a block of lines, each of which ends in a line feed. Nothing is copied yet."""

    def __init__(self, block: bytes) -> None:
        self._block = block
        chars = np.frombuffer(block, np.uint8)
        is_gap = chars <= ord(" ")
        gaps = np.flatnonzero(is_gap)
        line_ends = gaps[chars[gaps] == ord("\n")]
        for opens, closes in _enclosures(block, line_ends):
            gaps = gaps[~_within(gaps, opens, closes)]
        after_a_gap = np.append(0, gaps[:-1] + 1)
        is_field = after_a_gap < gaps
        self._starts = after_a_gap[is_field]
        self._ends = gaps[is_field]
        first_of_next = np.searchsorted(self._ends, line_ends, side="right")
        self._firsts = np.append(0, first_of_next[:-1])
        self.widths: Integers = first_of_next - self._firsts

    def at(self, position: int | Integers, lines: Integers | slice = slice(None)) -> Texts:
        """One field of each line, without its quotes. It is empty where a line has too few."""
        firsts = self._firsts[lines]
        if not len(self._starts) or not len(firsts):
            return pa.repeat("", len(firsts))
        exists = (position >= 0) & (position < self.widths[lines])
        index = np.clip(firsts + position * exists, 0, len(self._starts) - 1)
        starts = self._starts[index]
        ends = np.where(exists, self._ends[index], starts)
        chars = np.frombuffer(self._block, np.uint8)
        is_quoted = (
            (chars[starts] == ord('"')) & (chars[ends - 1] == ord('"')) & (ends > starts + 1)
        )
        return pieces(pa.py_buffer(self._block), starts + is_quoted, ends - is_quoted)

    def find(self, pattern: str, usual: int) -> Integers:
        """In each line, where a field matches: at `usual`, or else the first. -1 if none does."""
        is_there = np.asarray(pc.match_substring_regex(self.at(usual), pattern))
        positions = np.where(is_there, usual, -1)
        left = np.flatnonzero(~is_there)
        position = 0
        while len(left := left[self.widths[left] > position]):
            is_there = np.asarray(pc.match_substring_regex(self.at(position, left), pattern))
            positions[left[is_there]] = position
            left = left[~is_there]
            position += 1
        return positions

    def rows(self) -> list[list[str]]:
        """Every field of every line. This is slow, and for samples."""
        texts = pieces(pa.py_buffer(self._block), self._starts, self._ends).to_pylist()
        bare = [*map(_unquoted, texts)]
        return [
            bare[first : first + width]
            for first, width in zip(self._firsts, self.widths, strict=True)
        ]


def pieces(data: pa.Buffer, starts: Integers, ends: Integers) -> Texts:
    """The strings between `starts` and `ends` in `data`."""
    edges = np.column_stack([starts, ends]).astype(np.int32)
    with_gaps = pa.StringArray.from_buffers(max(edges.size - 1, 0), pa.py_buffer(edges), data)
    return with_gaps.take(np.arange(0, edges.size, 2))


def _unquoted(text: str) -> str:
    is_quoted = len(text) > 1 and text.startswith('"') and text.endswith('"')
    return text[1:-1] if is_quoted else text


def _enclosures(block: bytes, line_ends: Integers) -> list[tuple[Integers, Integers]]:
    """For quotes and each kind of bracket, where they open and close. None crosses a line's end."""
    found = []
    if b'"' in block:
        unescaped = (
            block.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in block else block
        )
        quotes = _places(unescaped, ord('"'))
        line = np.searchsorted(line_ends, quotes)
        rank_in_line = np.arange(len(quotes)) - np.searchsorted(line, line)
        opening = np.flatnonzero((rank_in_line[:-1] % 2 == 0) & (line[:-1] == line[1:]))
        found.append((quotes[opening], quotes[opening + 1]))
    chars = np.frombuffer(block, np.uint8)
    for left, right in _BRACKETS:
        if left not in block:
            continue
        opens = _places(block, left)
        opens = opens[chars[opens - 1] <= ord(" ")]  # the first line's follows the last line feed
        for outer in found:
            opens = opens[~_within(opens, *outer)]
        closes = np.append(_places(block, right), len(block))
        closes = closes[np.searchsorted(closes, opens)]
        is_closed = closes < line_ends[np.searchsorted(line_ends, opens)]
        found.append((opens[is_closed], closes[is_closed]))
    return found


def _places(block: bytes, char: int) -> Integers:
    return np.flatnonzero(np.frombuffer(block, np.uint8) == char)


def _within(places: Integers, opens: Integers, closes: Integers) -> Mask:
    return np.searchsorted(opens, places) > np.searchsorted(closes, places)
