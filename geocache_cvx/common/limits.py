"""Sizes past which input is refused at once, rather than after memory has run out."""

from typing import NamedTuple

from geocache_cvx.common.errors import InputError


class Limit(NamedTuple):
    most: int
    what: str

    def __str__(self) -> str:
        return f"{self.most:,} {self.what}"

    def check(self, amount: float, advice: str = "") -> None:
        if amount > self.most:
            shown = f"{amount:,.0f}" if amount < 1e15 else "over 10^15"
            message = f"{shown} {self.what} is past the limit of {self.most:,}"
            raise InputError(f"{message}; {advice}" if advice else message)


FILES = Limit(50_000_000, "files")
TIERS = Limit(32, "tiers")
PLACEMENT = Limit(200_000_000, "entries in a placement (tiers x files)")
DEGREE = Limit(1_000, "stations of one tier covering one user")
POISSON_MEAN = Limit(1_000_000, "stations covering a user on average")
OUTCOMES = Limit(2_000_000, "rows in a table of station counts")
COEFFICIENTS = Limit(300_000_000, "coefficients of a coverage law (terms x files)")
MODEL = Limit(3_000_000, "variables and cone entries in one cvxpy model")
SITES = Limit(5_000_000, "sites")
USERS = Limit(20_000_000, "users")
STORED_ITEMS = Limit(100_000_000, "rows in the stations' lists")
PLAN_LINKS = Limit(500_000_000, "pairs of a user and a station in reach, in a plan")
PLAN = Limit(2_000_000_000, "regions x candidate files in a plan")
REQUESTS = Limit(1_000_000_000, "simulated requests")
LINKS = Limit(10_000_000_000, "simulated pairs of a user and a station in reach")
LOG = Limit(100_000_000, "requests in a log that is kept in order")
PERIODS = Limit(2_000, "periods in a backtest")
SWEEP_POINTS = Limit(100_000, "sweep points")
NESTING = Limit(32, "levels of nesting")
LINE = Limit(1_048_576, "bytes in one line")
DOCUMENT = Limit(256 * 2**20, "bytes in a description, or in a JSON, KML or Excel file")
UNPACKED = Limit(4 * 2**30, "bytes in a file that must be unpacked before it is read")
