"""A variant as a paper states it: the objective, the constraints, and what the letters mean."""

from collections.abc import Callable, Iterator, Sequence

import cvxpy as cp
import numpy as np

from geocache_cvx.common.errors import InputError
from geocache_cvx.expressions.internals import attributes, is_integer_variable
from geocache_cvx.models.typesetting.formulas import Formula, number, words
from geocache_cvx.models.typesetting.indices import Index, Loops, abridged, spread
from geocache_cvx.models.typesetting.symbols import VARIABLES, Symbols
from geocache_cvx.models.typesetting.writer import Writer
from geocache_cvx.models.variant import Variant
from geocache_cvx.proofs.check import Constraint

_AT_MOST, _AT_LEAST = r"\le", r"\ge"
_LIMITS = {"nonneg", "nonpos", "pos", "neg", "bounds", "boolean", "integer"}


def typeset(variant: Variant) -> str:
    try:
        return _Statement(variant.as_printed or variant).text()
    except RecursionError:
        raise InputError("the terms are nested too deeply to be printed") from None


class _Statement:
    def __init__(self, variant: Variant) -> None:
        self.variant = variant
        self.translated = translated = variant.problem.graph
        library = variant.scope.deployment.library
        known = {"a": (library.popularity, "the popularity")}
        if library.sizes is not None:
            known["s"] = library.sizes, "the size"
        self.loops = Loops(len(library))
        self.symbols = Symbols(self.loops, known)
        nodes = translated.translation.nodes()
        specials = {nodes[id(each)]: each for each in variant.problem.specials if id(each) in nodes}
        self.writer = Writer(translated.graph, self.symbols, self.loops, specials)
        self._name_variables()
        self._miss = nodes.get(id(vars(variant.m).get("miss")))
        if self._miss is not None:
            self.writer.names[self._miss] = "m"

    def text(self) -> str:
        loss = self.writer.entry(self.translated.graph.loss, ())
        is_least = self.variant.sense > 0
        sections = {
            "minimise" if is_least else "maximise": [str(loss if is_least else -loss)],
            "subject to": [*self._constraints(), *self._limits()],
            "where": [*self._definitions(), *self._legend()],
        }
        lines = [
            (rf"{words(title)}\quad " if position == 0 else "") + f"& {row}"
            for title, rows in sections.items()
            for position, row in enumerate(rows)
        ]
        return "\\begin{align*}\n" + " \\\\\n".join(lines) + "\n\\end{align*}"

    def _name_variables(self) -> None:
        problem = self.variant.problem
        self.writer.names[self.translated.variables[problem.placement.id]] = "b"
        for each in sorted(problem.auxiliaries, key=_is_unnamed):
            at = self.translated.variables[each.id]
            self.writer.names[at] = (
                self.symbols.fresh(at, VARIABLES)
                if _is_unnamed(each)
                else self.symbols.for_variable(at, each.name())
            )

    def _constraints(self) -> Iterator[str]:
        graph = self.translated.graph
        names = self.variant.short_names
        for place, listed in self.variant.problem.conditions.items():
            numbers = [self.translated.numbers.get(each.written.id) for each in listed]
            rows = []
            for position in abridged([each for each in numbers if each is not None]):
                rows += [r"\vdots"] if position is None else self._rows(graph.constraints[position])
            for _, cone, sides in (each for each in self.translated.cones if each[0] == place):
                inside = ", ".join(str(self.writer.whole(side)) for side in sides)
                rows.append(rf"\left({inside}\right) \in {words(type(cone).__name__)}")
            if rows and place in names:
                rows[0] += rf" \qquad {words(f'({names[place]})')}"
            yield from rows

    def _rows(self, constraint: Constraint) -> list[str]:
        graph = self.translated.graph
        sides = constraint.left, constraint.right

        def row(index: Index) -> str:
            left, right = (self.writer.entry(side, index) for side in sides)
            if graph.moves[constraint.left]:
                return rf"{left} {'=' if constraint.is_equality else _AT_MOST} {right}"
            return rf"{right} {'=' if constraint.is_equality else _AT_LEAST} {left}"

        return self._for_all(np.broadcast_shapes(*(graph.nodes[at].shape for at in sides)), row)

    def _limits(self) -> Iterator[str]:
        problem = self.variant.problem
        tiers = "l," * (problem.placement.shape[0] > 1)
        yield rf"0 \le b_{{{tiers}j}} \le 1"
        for variable in problem.auxiliaries:
            yield from self._limits_of(variable)

    def _limits_of(self, variable: cp.Variable) -> list[str]:
        at = self.translated.variables[variable.id]
        data = self.translated.graph.variables[at]
        kinds = ["integer"] * is_integer_variable(variable) + sorted(
            attributes(variable).keys() - _LIMITS
        )

        def row(index: Index) -> str:
            low, high = (
                self.symbols.data(data[end], spread(index, data[end].shape))
                for end in ("low", "high")
            )
            x = self.writer.entry(at, index)
            return _between(low, x, high) + "".join(words(f", {kind}") for kind in kinds)

        return self._for_all(variable.shape, row)

    def _definitions(self) -> Iterator[str]:
        writer = self.writer
        for at in writer.defined:  # which grows as definitions name parts of their own

            def row(index: Index, at: int = at) -> str:
                return f"{writer.entry(at, index)} = {writer.written_out(at, index)}"

            yield from self._for_all(writer.nodes[at].shape, row, has_range=at != self._miss)

    def _legend(self) -> Iterator[str]:
        scope = self.variant.scope
        names = [scope.deployment.tier_names[row] for row in scope.rows]
        stored = "share of file " if self._is_coded else "chance that file "
        verb = " in a station" if self._is_coded else " is in a station"
        tier = f" of tier {names[0]}" if len(names) == 1 else " of tier "
        symbol, last = ("b_j", "") if len(names) == 1 else ("b_{l,j}", "l")
        yield f"{symbol}{words(f' is the {stored}')}j{words(verb + tier)}{last}"
        if len(names) > 1:
            listed = [f"{number} is {name}" for number, name in enumerate(names, start=1)]
            for first in range(0, len(listed), 3):
                yield words("tier " + ", ".join(listed[first : first + 3]))
        if self._miss in self.writer.defined:
            yield f"m_j{words(' is the chance that a request for file ')}j{words(' misses')}"
        yield from self.symbols.legend.values()

    @property
    def _is_coded(self) -> bool:
        hit = self.variant.extras.hit
        return hit is not None and not hit.whole_files

    def _for_all(
        self, shape: Sequence[int], row: Callable[[Index], str], *, has_range: bool = True
    ) -> list[str]:
        rows = []
        for loops, text in self.loops.over(shape, row):
            ranges = [rf",\quad {loop.values}" for loop in loops if has_range]
            rows.append(r"\vdots" if text is None else text + "".join(ranges))
        return rows


def _between(low: Formula, x: Formula, high: Formula) -> str:
    has_low, has_high = low != number(-np.inf), high != number(np.inf)
    if has_low:
        return rf"{low} \le {x} \le {high}" if has_high else rf"{x} \ge {low}"
    return rf"{x} \le {high}" if has_high else f"{x}{words(' free')}"


def _is_unnamed(variable: cp.Variable) -> bool:
    return bool(variable.name() == f"var{variable.id}")
