"""W3C extended logs, as IIS and CloudFront write them. A `#Fields:` line names the columns."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from geocache_cvx.common.errors import PathLike
from geocache_cvx.reading.decoding import block_of, line_count, lines_of
from geocache_cvx.reading.formats.fields import Fields
from geocache_cvx.reading.table import SAMPLE, Batch, DataTable, Options

_FIELDS = "#Fields:"


class W3cLog(DataTable):
    """The fields may change in the middle of a file, as they do when a server is set up anew."""

    is_log = True

    def __init__(
        self, path: PathLike, lines: list[str], blocks: Iterator[bytes], options: Options
    ) -> None:
        super().__init__(path, options)
        self._blocks = blocks
        self.names = tuple(next(line for line in lines if line.startswith(_FIELDS))[8:].split())
        rows = [line for line in lines[:SAMPLE] if not line.startswith("#")]
        self.sample = [*filter(None, Fields(block_of(rows)).rows())] if rows else []

    @staticmethod
    def fits(lines: list[str]) -> bool:
        directives = (line for line in lines[:30] if line.startswith(_FIELDS))
        names = next(directives, "").split()[1:]
        has_names = len(names) > 1 or bool(names and re.fullmatch(r"[\w()-]+", names[0]))
        return lines[0].startswith("#") and has_names

    def parsed(self, columns: Sequence[int]) -> Iterator[Batch]:
        line = 1
        fields = list(self.names)
        for block in self._blocks:
            for part in re.split(rb"(?m)^(#.*\n)", block) if b"#" in block else [block]:
                if part.startswith(_FIELDS.encode()):
                    fields = part.decode()[8:].split()
                    if "count" in fields and "count" not in self.names:
                        self.warn(f"from line {line} on there is a count, which was not used")
                elif part.strip() and not part.startswith(b"#"):
                    yield self._rows(part, line, fields, columns)
                line += line_count(part)

    def _rows(self, part: bytes, line: int, fields: list[str], columns: Sequence[int]) -> Batch:
        if missing := [at for at in columns if self.names[at] not in fields]:
            if missing[0] not in self.optional:
                raise self.error(f"from line {line} on, there is no field {self.label(missing[0])}")
            gap = list(columns).index(missing[0])
            batch = self._rows(part, line, fields, [*columns[:gap], *columns[gap + 1 :]])
            batch.columns.insert(gap, pa.repeat("", len(batch.lines)))
            return batch
        positions = [fields.index(self.names[at]) for at in columns]
        texts = pc.ascii_rtrim(lines_of(part), " \n")
        lines = line + np.arange(len(texts))
        # Most servers quote nothing, and then a quote is just a character.
        cells = pc.split_pattern(texts, "\t" if b"\t" in part else " ")
        fits = np.asarray(pc.list_value_length(cells)) == len(fields)
        if fits.all():
            taken = [pc.list_element(cells, at) for at in positions]
        else:
            quoted = Fields(part)
            plain = cells.filter(fits)
            taken = [
                pc.replace_with_mask(quoted.at(at), fits, pc.list_element(plain, at))
                for at in positions
            ]
            fits |= quoted.widths == len(fields)
        if (bad := ~fits & np.asarray(pc.not_equal(texts, ""))).any():
            self.reject(lines[bad], f"it does not have the {len(fields)} fields of its header")
        if b'"' in part:
            taken = [pc.replace_substring_regex(each, '^"(.*)"$', r"\1") for each in taken]
        return Batch(taken, lines).kept(fits & np.asarray(pc.not_equal(taken[0], "-")))
