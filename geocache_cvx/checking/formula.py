"""What `check_formula` returns."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from geocache_cvx.checking.optimality import Finding
from geocache_cvx.common.disk import FORMAT_VERSION
from geocache_cvx.common.tables import Part, Table
from geocache_cvx.common.text import counted, figure, printable
from geocache_cvx.common.values import Report
from geocache_cvx.network.deployment import Deployment

if TYPE_CHECKING:
    import pandas as pd

RESULTS = ("ok", "shortfall", "file", "tier", "condition", "residual", "judged")
_SHOWN = 12  # rows of a summary


@dataclass(frozen=True, eq=False, repr=False)
class FormulaCheck(Report):
    """What `check_formula` returns. It is true if `ok` is.

    Attributes
    ----------
    rows : pandas.DataFrame
        One for each point: its fields; `ok`; the objective's `shortfall`; the position of the worst
        `file`, and its `tier`; the `condition` that fails, in words; and the `residual`, which is
        how far that file's probability is off. `judged` is false where nothing refutes the rule,
        but no optimum was proven; `ok` is then false too.
    """

    rows: "pd.DataFrame"
    _worst: tuple[str, Deployment, Finding] | None = field(default=None, compare=False)

    @property
    def ok(self) -> bool:
        """Whether the rule is optimal at every point."""
        return bool(self.rows.ok.all())

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, as `--json` prints them."""
        rows = json.loads(self.rows.to_json(orient="records", double_precision=15))
        return {"format_version": FORMAT_VERSION, "ok": self.ok, "rows": rows}

    def __bool__(self) -> bool:
        return self.ok

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FormulaCheck) and self.rows.equals(other.rows)

    def __repr__(self) -> str:
        return f"FormulaCheck(ok={self.ok}, points={len(self.rows)})"

    def _parts(self) -> list[Part]:
        points = counted(len(self.rows), "point")
        failed = self.rows[~self.rows.ok]
        if self.ok:
            return [f"The rule meets the conditions of optimality at {points}."]
        fields = [name for name in self.rows.columns if name not in RESULTS]
        table = [(*fields, "shortfall", "why")]
        for row in failed.head(_SHOWN).to_dict("records"):
            shortfall = None if np.isnan(row["shortfall"]) else row["shortfall"]
            values = (str(row[name]) for name in fields)
            table.append((*values, figure(shortfall, ".1e"), row["condition"]))
        more = [f"... and {len(failed) - _SHOWN:,} more"] if len(failed) > _SHOWN else []
        refuted = int(np.sum(failed.get("judged", np.ones(len(failed)))))  # old pickles lack it
        verdicts = [f"The rule is NOT optimal at {refuted:,} of {points}."] if refuted else []
        if refuted < len(failed):
            verdicts.append(f"There is no verdict at {len(failed) - refuted:,} of {points}.")
        verdict = " ".join(verdicts)
        return [Table(table, ">" * (len(fields) + 1) + "<"), *more, printable(verdict)]
