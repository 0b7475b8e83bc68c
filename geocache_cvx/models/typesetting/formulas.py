"""Formulas in LaTeX, with no more signs and brackets than a reader needs."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from itertools import groupby

_DIGITS = 6  # or twice as many, so that 0.9999999 does not pass for 1
_SIMPLE = 12  # the largest denominator of an exponent that is written as a fraction
_LONGEST_EXPONENT = 30  # in width; past that, e to the x is written exp(x)
_UNSEEN = re.compile(r"\\(left|right|text|operatorname|mathsf|frac)\b|_\{\w=\d+\}\^\{\d+\}|[{}^_ ]")
# In mathematics these mean the same to LaTeX and to MathJax, which in text they do not.
_SIGNS = {sign: "\\" + sign for sign in "#$%&_{}"}
_SIGNS |= {"\\": r"\backslash ", "^": r"{\wedge}", "~": r"{\sim}", '"': "{}''"}
_SIGNS |= {sign: f"{{{sign}}}" for sign in "<>|"}
GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "kappa", "lambda"),
    *("mu", "nu", "xi", "rho", "sigma", "tau", "phi", "chi", "psi", "omega"),
}


class Rank(IntEnum):
    """How tightly a formula holds together."""

    SUM = 0
    OPEN = 1  # such as a big sum, which takes in whatever is multiplied on its right
    PRODUCT = 2
    POWER = 3
    ATOM = 4


@dataclass(frozen=True)
class Formula:
    """A `factor` times a `body`. Without a body, it is a number."""

    body: str = ""
    rank: Rank = Rank.ATOM
    factor: float = 1.0

    def __str__(self) -> str:
        if self.factor == 1 and self.body:
            return self.body
        if not self.body:
            return digits(self.factor)
        factor = "-" if self.factor == -1 else digits(self.factor) + r"\,"
        body = replace(self, factor=1.0).within(Rank.OPEN)
        return factor + r"\cdot " * (body[0].isdigit() and self.factor != -1) + body

    def __neg__(self) -> "Formula":
        return replace(self, factor=-self.factor)

    @property
    def width(self) -> int:
        """Roughly, in letters."""
        return len(re.sub(r"\\[a-zA-Z]+", "xx", _UNSEEN.sub("", str(self))))

    def within(self, rank: Rank) -> str:
        """In brackets, unless it holds together at least so tightly."""
        own = self.rank
        if self.factor < 0:
            own = Rank.SUM
        elif self.factor != 1 and (self.body or r"\times" in str(self)):
            own = Rank.OPEN if own is Rank.OPEN else Rank.PRODUCT
        return str(self) if own >= rank else bracketed(str(self))


DOTS = Formula(r"\dots")


def number(value: float) -> Formula:
    return Formula(factor=float(value))


def digits(value: float) -> str:
    if not math.isfinite(value):
        return "-" * (value < 0) + r"\infty"
    looks_whole = float(f"{value:.{_DIGITS}g}").is_integer() and abs(value) < 2
    mantissa, _, exponent = f"{value + 0.0:.{_DIGITS * (1 + looks_whole)}g}".partition("e")
    if not exponent:
        return mantissa
    tens = f"10^{{{int(exponent)}}}"
    return mantissa[:-1] + tens if mantissa in ("1", "-1") else rf"{mantissa}\times {tens}"


def bracketed(text: str, left: str = "(", right: str = ")") -> str:
    is_tall = any(sign in text for sign in (r"\sum", r"\frac", r"\prod", r"\left", r"\begin"))
    return rf"\left{left}{text}\right{right}" if is_tall else f"{left}{text}{right}"


def total(terms: Iterable[Formula]) -> Formula:
    listed = list(terms)
    constant = sum(each.factor for each in listed if not each.body)
    kept = [each for each in listed if each.body and each.factor]
    if constant:
        is_last = listed[0].body and kept and kept[0].factor > 0
        kept.insert(len(kept) if is_last else 0, number(constant))
    if len(kept) < 2:
        return kept[0] if kept else number(0)
    signed = (f" - {_term(-each)}" if each.factor < 0 else f" + {each}" for each in kept[1:])
    return Formula(str(kept[0]) + "".join(signed), Rank.SUM)


def _term(formula: Formula) -> str:
    return formula.within(Rank.OPEN)


def product(*factors: Formula) -> Formula:
    factor = math.prod(each.factor for each in factors)
    bodies = [replace(each, factor=1.0) for each in factors if each.body]
    if factor == 0 or not bodies:
        return number(factor)
    if len(bodies) == 1:
        return replace(bodies[0], factor=factor)
    *others, last = sorted(bodies, key=lambda each: each.rank is Rank.OPEN)
    parts = [*(each.within(Rank.PRODUCT) for each in others), last.within(Rank.OPEN)]
    rank = Rank.OPEN if last.rank is Rank.OPEN else Rank.PRODUCT
    return Formula(r"\,".join(parts), rank, factor)


def quotient(above: Formula, below: Formula) -> Formula:
    if below == number(1):
        return above
    sign = math.copysign(1, above.factor)
    return Formula(rf"\frac{{{product(number(sign), above)}}}{{{below}}}", Rank.POWER, sign)


def power(base: Formula, exponent: float | Formula) -> Formula:
    if isinstance(exponent, Formula):
        return Formula(f"{base.within(Rank.ATOM)}^{{{exponent}}}", Rank.POWER)
    if exponent == 1:
        return base
    if exponent == 0.5:
        return Formula(rf"\sqrt{{{base}}}", Rank.POWER)
    if exponent == -1:
        return quotient(number(1), base)
    simple = Fraction(exponent).limit_denominator(_SIMPLE)
    return power(base, Formula(str(simple) if float(simple) == exponent else digits(exponent)))


def exp(x: Formula) -> Formula:
    is_plain = x.width <= _LONGEST_EXPONENT and not re.search(r"\\(sum|frac)|e\^", str(x))
    return Formula(f"e^{{{x}}}", Rank.POWER) if is_plain else applied(r"\exp", x)


def applied(function: str, *args: Formula) -> Formula:
    return Formula(function + bracketed(", ".join(map(str, args))), Rank.POWER)


def absolute(x: Formula) -> Formula:
    return Formula(bracketed(str(x), "|", "|"))


def big(operator: str, limits: Iterable[str], body: Formula) -> Formula:
    """Such as a sum over each of some `limits`. Only a sum lets a factor out."""
    operators = "".join(f"{operator}{each} " for each in limits)
    if not operators or not body.factor:
        return body
    factor = body.factor if operator == r"\sum" else 1.0
    inside = replace(body, factor=body.factor / factor).within(Rank.OPEN)
    return Formula(operators + inside, Rank.OPEN, factor)


def extreme(operator: str, args: list[Formula], over: str = "") -> Formula:
    if over:
        operator += f"_{{{over}}}"
    elif len(args) == 1:
        return args[0]
    return Formula(operator + bracketed(", ".join(map(str, args)), r"\{", r"\}"), Rank.POWER)


def words(text: str) -> str:
    """Any `text`, inside mathematics."""
    runs = groupby(text, key=_is_plain)
    return "".join(
        rf"\text{{{''.join(run)}}}" if is_plain else "".join(map(_sign, run))
        for is_plain, run in runs
    )


def _is_plain(letter: str) -> bool:
    is_latin = letter <= "ÿ" and unicodedata.normalize("NFD", letter)[0].isascii()
    return letter.isprintable() and letter not in _SIGNS and (is_latin or letter in "ßøØæÆ")


def _sign(letter: str) -> str:
    """One that pdfLaTeX lacks is given by its number."""
    name = unicodedata.name(letter, "").removeprefix("GREEK SMALL LETTER ").lower()
    if name in GREEK:
        return f"\\{name} "
    return _SIGNS.get(letter) or rf"\text{{[U+{ord(letter):04X}]}}"
