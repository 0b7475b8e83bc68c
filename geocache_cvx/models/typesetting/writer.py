"""Each node of a graph as a formula for one of its entries, in the notation of indices."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from geocache_cvx.expressions.atoms import BY_TANGENTS
from geocache_cvx.expressions.special import FITTED, Special
from geocache_cvx.expressions.translation import FOREIGN
from geocache_cvx.models.typesetting import formulas as f
from geocache_cvx.models.typesetting.formulas import DOTS, Formula, Rank, number, words
from geocache_cvx.models.typesetting.indices import (
    Index,
    Loop,
    Loops,
    abridged,
    flat,
    spread,
    unflat,
)
from geocache_cvx.models.typesetting.symbols import FUNCTIONS, PARTS, Symbols
from geocache_cvx.proofs.check import Graph, Node

_WIDEST = 52  # letters in a formula; past that, a part of it gets a line of its own
_WORTH_A_NAME = 10  # letters in such a part
_MOST_POWERS = 4  # of a polynomial that is written out
_ONE = number(1)


def _log(x: Formula) -> Formula:
    return f.applied(r"\log", x)


def _rel_entr(x: Formula, y: Formula) -> Formula:
    return f.product(x, _log(f.quotient(x, y)))


def _signed_power(x: Formula, p: float, is_even: bool) -> Formula:
    return f.power(x if is_even else f.extreme(r"\max", [x, number(0)]), p)


def _hyperbola(x: Formula, w: float, v: float) -> Formula:
    return f.total([_ONE, -f.quotient(x, f.total([f.product(number(w), x), number(v)]))])


def _kl_div(x: Formula, y: Formula) -> Formula:
    return f.total([_rel_entr(x, y), -x, y])


def _huber(x: Formula, threshold: float) -> Formula:
    return f.applied(rf"\operatorname{{huber}}_{{{number(threshold)}}}", x)


_UNARY: dict[str, Callable[[Formula], Formula]] = {
    "exp": f.exp,
    "log": _log,
    "log1p": lambda x: _log(f.total([_ONE, x])),
    "entr": lambda x: -f.product(x, _log(x)),
    "logistic": lambda x: _log(f.total([_ONE, f.exp(x)])),
    "xexp": lambda x: f.product(x, f.exp(x)),
}
# From its arguments and its data, an atom that works entry by entry.
_ENTRYWISE: dict[str, Callable[..., Formula]] = {
    **_UNARY,
    "add": lambda *args: f.total(args),
    "multiply": f.product,
    "divide": f.quotient,
    "broadcast": lambda *args, **shape: args[0],
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    "maximum": lambda *args: f.extreme(r"\max", list(args)),
    "minimum": lambda *args: f.extreme(r"\min", list(args)),
    "power": lambda *args, **data: f.power(args[0], data["p"]),
    "signed_power": _signed_power,
    "huber": _huber,
    "hyperbola": _hyperbola,
}


class Writer:
    """`names` has the symbol of each node that has one. Those that are no variables are `defined`.

    `specials` has the user's own function at some nodes.
    """

    def __init__(
        self, graph: Graph, symbols: Symbols, loops: Loops, specials: Mapping[int, Special]
    ) -> None:
        self.nodes = graph.nodes
        self.symbols = symbols
        self.loops = loops
        self.specials = specials
        self.names: dict[int, str] = {}
        self.defined: list[int] = []
        self._widths: dict[int, int] = {}

    def entry(self, at: int, index: Index) -> Formula:
        """Of the node `at`, broadcast if the `index` is that of something larger."""
        node = self.nodes[at]
        index = spread(index, node.shape)
        if at not in self.names:
            formula = self.written_out(at, index)
            self._widths[at] = formula.width
            return formula
        if node.operation != "variable" and at not in self.defined:
            self.defined.append(at)
        return self.symbols.entry(self.names[at], index, node.shape)

    def written_out(self, at: int, index: Index) -> Formula:
        node = self.nodes[at]
        while (formula := self._formula(at, index)).width > _WIDEST:
            widths = {arg: self._widths.get(arg, 0) for arg in node.args if arg not in self.names}
            if max(widths.values(), default=0) < _WORTH_A_NAME:
                break
            widest = max(widths, key=widths.__getitem__)
            self.names[widest] = self.symbols.fresh(widest, PARTS)
        return formula

    def whole(self, at: int) -> Formula:
        """All entries of a node, as a vector or a matrix."""
        shape = self.nodes[at].shape
        pieces = self.loops.over(shape, partial(self.entry, at))
        listed = [
            f.bracketed(str(each), "[", "]") + f"_{{{','.join(loop.name for loop in loops)}}}"
            if loops
            else str(each or DOTS)
            for loops, each in pieces
        ]
        if len(pieces) == 1:
            return Formula(listed[0]) if pieces[0][0] else pieces[0][1] or DOTS
        if len(shape) == 2 and len(listed) == math.prod(shape):
            rows = (" & ".join(row) for row in np.reshape(np.array(listed, object), shape))
            return Formula(r"\begin{pmatrix}" + r" \\ {} ".join(rows) + r"\end{pmatrix}")
        return Formula(f.bracketed(", ".join(listed), "[", "]"))

    def _formula(self, at: int, index: Index) -> Formula:
        node = self.nodes[at]
        operation = node.operation
        if operation == "constant":
            return self.symbols.data(node.data["entries"], index)
        if operation in _ENTRYWISE:
            args = (DOTS if arg is None else self.entry(arg, index) for arg in abridged(node.args))
            return _ENTRYWISE[operation](*args, **node.data)
        if operation in ("reshape", "take", "join"):
            return self._moved(node, flat(index, node.shape))
        if operation == "matmul":
            return self._matrix_product(node, flat(index, node.shape))
        if operation == "cumsum":
            return self._running_sum(node, index)
        if operation == "polynomial":
            return self._polynomial(node, index)
        if operation == FITTED:
            return self._own_function(at, index)
        if operation in (BY_TANGENTS, FOREIGN + "LawMiss"):
            return self._of_a_column(at, index)
        if "axes" in node.data or operation == "geo_mean":
            return self._reduced(node, flat(index, node.shape))
        return self._by_name(node, index)

    def _moved(self, node: Node, position: np.ndarray) -> Formula:
        sizes = [math.prod(self.nodes[arg].shape) for arg in node.args]
        if isinstance(positions := node.data.get("positions"), slice):
            position = positions.start + positions.step * position
        elif positions is not None:
            position = positions[position]
        part = self.loops.the_one(np.searchsorted(np.cumsum(sizes), position, side="right"))
        source = node.args[part]
        return self.entry(source, unflat(position - sum(sizes[:part]), self.nodes[source].shape))

    def _matrix_product(self, node: Node, position: np.ndarray) -> Formula:
        left, right = node.args
        rows, inner = self.nodes[left].shape
        row, column = unflat(position, (rows, self.nodes[right].shape[1]))

        def term(index: Index) -> Formula:
            factors = [self.entry(left, (row, *index)), self.entry(right, (*index, column))]
            is_data_last = self.nodes[right].operation == "constant"
            return f.product(*(factors[::-1] if is_data_last else factors))

        return f.total(_under(r"\sum", self.loops.over((inner,), term)))

    def _running_sum(self, node: Node, index: Index) -> Formula:
        axis = node.data["axis"] % len(index)
        last = self.symbols.subscript(index[axis])

        def term(inner: Index) -> Formula:
            return self.entry(node.args[0], (*index[:axis], *inner, *index[axis + 1 :]))

        if index[axis].size == 1:
            return f.total(_under(r"\sum", self.loops.over((index[axis].item() + 1,), term)))
        with self.loops.opened(range(node.shape[axis])) as loop:
            return f.big(r"\sum", [f"_{{{loop.name}=1}}^{{{last}}}"], term((loop.positions,)))

    def _reduced(self, node: Node, position: np.ndarray) -> Formula:
        source = node.args[0]
        shape = self.nodes[source].shape
        axes = node.data.get("axes", (0,))
        kept = unflat(position, [1 if axis in axes else n for axis, n in enumerate(shape)])

        def pieces(operator: str, inside: Callable[[Formula, Index], Formula]) -> list[Formula]:
            def term(inner: Index) -> Formula:
                index = tuple(
                    dict(zip(axes, inner, strict=True)).get(*each) for each in enumerate(kept)
                )
                return inside(self.entry(source, index), inner)

            return _under(operator, self.loops.over([shape[axis] for axis in axes], term))

        def summed(inside: Callable[[Formula], Formula]) -> Formula:
            return f.total(pieces(r"\sum", lambda x, _: inside(x)))

        p = node.data.get("p", 1)
        match node.operation:
            case "sum":
                return summed(lambda x: x)
            case "max" | "min":
                operator = "\\" + node.operation
                return f.extreme(operator, pieces(operator, lambda x, _: x))
            case "log_sum_exp":
                return _log(summed(f.exp))
            case "quad_over_lin":
                return f.quotient(summed(lambda x: f.power(x, 2)), self.entry(node.args[1], kept))
            case "geo_mean":
                share = partial(
                    self.symbols.data, node.data["weights"] / node.data["weights"].sum()
                )
                return f.product(*pieces(r"\prod", lambda x, index: f.power(x, share(index))))
            case "norm" if p == math.inf:
                return f.extreme(r"\max", pieces(r"\max", lambda x, _: f.absolute(x)))
            case "norm" if p != 2:
                return f.power(summed(lambda x: f.power(f.absolute(x), p)), 1 / p)
        return f.power(summed(lambda x: f.power(x, p)), 1 / p)

    def _polynomial(self, node: Node, index: Index) -> Formula:
        x = self.entry(node.args[0], index)
        coefficients, degrees = node.data["coefficients"], node.data["degrees"]
        if len(degrees) <= _MOST_POWERS:
            factors = (self.symbols.data(row, spread(index, row.shape)) for row in coefficients)
            powers = (f.power(x, float(degree)) for degree in degrees)
            return f.total(map(f.product, factors, powers))
        symbol = self.symbols.fresh((coefficients.tobytes(), degrees.tobytes()), "p")
        chance = words(" is proportional to the chance of ")
        self.symbols.legend[symbol] = f"{symbol}_n{chance}n{words(' stations in reach')}"
        files = spread(index, coefficients.shape[1:])
        with self.loops.opened(range(degrees[0] - 1, degrees[-1]), name="n") as loop:
            weight = self.symbols.entry(symbol, (loop.positions, *files), coefficients.shape)
            return f.big(r"\sum", [loop.limits], f.product(weight, f.power(x, Formula(loop.name))))

    def _own_function(self, at: int, index: Index) -> Formula:
        given = self.specials[at].stand_in.given
        symbol = self.symbols.fresh((id(given.function), repr(given.arguments)), FUNCTIONS)
        name = "a function of your own" if "<lambda" in given.name else f"the function {given.name}"
        ranges = r" \times ".join(f"[{number(low)}, {number(high)}]" for low, high in given.ranges)
        self.symbols.legend[symbol] = f"{symbol}{words(f' is {name}, on ')}{ranges}"
        args = [self.entry(arg, index) for arg in self.nodes[at].args]
        in_order = (
            args[each] if isinstance(each, int) else number(each) for each in given.arguments
        )
        return f.product(number(given.sign), f.applied(symbol, *in_order))

    def _of_a_column(self, at: int, index: Index) -> Formula:
        (source,) = self.nodes[at].args
        is_law = self.nodes[at].operation != BY_TANGENTS
        symbol = self.symbols.fresh(at, "G" if is_law else FUNCTIONS)
        meaning = (
            "the miss under the coverage law" if is_law else "a convex function that a term defines"
        )
        self.symbols.legend[symbol] = symbol + words(f" is {meaning}")
        rows = abridged(range(self.nodes[source].shape[0]))
        column = index[-1] if index else np.array(0)
        args = (
            DOTS if row is None else self.entry(source, (np.array(row), column)) for row in rows
        )
        return f.applied(symbol, *args)

    def _by_name(self, node: Node, index: Index) -> Formula:
        """As cvxpy calls it."""
        name = words(node.operation.removeprefix(FOREIGN))
        data = (number(each) for each in node.data.values())
        if math.prod(node.shape) == 1:
            return f.applied(name, *map(self.whole, node.args), *data)
        applied = f.applied(name, *map(self.whole, node.args), *data)
        return Formula(str(self.symbols.entry(str(applied), index, node.shape)), Rank.POWER)


def _under(operator: str, pieces: Iterable[tuple[list[Loop], Formula | None]]) -> list[Formula]:
    if operator in (r"\sum", r"\prod"):
        return [
            f.big(operator, [loop.limits for loop in loops], each or DOTS) for loops, each in pieces
        ]
    return [
        f.extreme(operator, [each or DOTS], ", ".join(loop.between for loop in loops))
        for loops, each in pieces
    ]
