"""Each player's derivative by its own variables, with its effect through the aggregates."""

from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy import sparse

from sparsegnep.annotations import Expression, Vector
from sparsegnep.games.expressions import column, numbered, pick, sparse_expression
from sparsegnep.games.formulas import Aggregate, Party
from sparsegnep.games.symbolic.heartbeat import beat
from sparsegnep.games.symbolic.matching import matched
from sparsegnep.games.symbolic.scope import Scope, Side, runs
from sparsegnep.games.symbolic.slopes import Slopes, slopes
from sparsegnep.games.symbolic.stack import Stack
from sparsegnep.games.symbolic.terms import hoisted
from sparsegnep.games.symbolic.totals import chained
from sparsegnep.problem.patterns import entry_rows, keep_entries

Link = tuple[Aggregate, Slopes, Expression]  # a sum, its slopes by a column that it reads, that


def link_nested_sums(scope: Scope) -> list[Link]:
    """A sum may read aggregates or single players. Its slopes by those are sums again."""
    steered = [own for own, p in zip(scope.own, scope.parties, strict=True) if _steers(p)]
    common, links, added = column([*steered, scope.symbols[Side.Y]]), [], []
    for total in scope.aggregates:
        if not total.family:
            continue
        for read in scope.families[total.family].reads(total.total, common):
            found, width = slopes(total.total, read.symbol), read.source.numel()
            if not len(found.rows):
                continue
            keys = total.at[:, found.rows] * width + read.where[:, found.columns]
            places, at = np.unique(keys, return_inverse=True)
            symbol, shape = ca.SX.sym("slope", len(places)), (total.symbol.numel(), width)
            added.append(
                Aggregate(total.name, symbol, found.values, total.family, at.reshape(keys.shape))
            )
            links.append((total, Slopes(*np.divmod(places, width), symbol, shape), read.source))
    scope.add_aggregates(added)
    return links


def _steers(party: Party) -> bool:
    return party.members is None and party.excess is None


class Effects:
    """How the aggregates move with each other, and with the single players' variables."""

    def __init__(self, scope: Scope, formulas: Stack, links: list[Link]) -> None:
        self._scope, self._y = scope, scope.symbols[Side.Y]
        self.singles = [n for n, party in enumerate(scope.parties) if party.members is None]
        self._sizes = np.array([scope.own[number].numel() for number in self.singles], dtype=int)
        direct_x, direct_y = (self._direct(formulas, links, side) for side in (Side.X, Side.Y))
        self._by_y = chained(direct_y, ca.SX.eye(self._y.numel()), lambda power: power.nnz())
        self._by_x = self._by_y @ direct_x if direct_y.nnz() else direct_x

    def _direct(self, formulas: Stack, links: list[Link], side: Side) -> Expression:
        """The derivative of each aggregate's own formula."""
        found, height = formulas.common.slopes(side), self._y.numel()
        direct = _placed(found, formulas.common_targets, height)
        for total, link, source in links:
            inner = slopes(source, self._scope.symbols[side]).matrix()
            direct += _placed(link, self._scope.entries[total], height) @ inner
        return direct

    def of_singles(self, scalars: Expression, progress: Callable[[int], None]) -> Expression:
        """For a column with a scalar per single player: their gradients, stacked."""
        scope, x, sizes = self._scope, self._scope.symbols[Side.X], self._sizes
        strategic = np.array([not scope.parties[n].price_taker for n in self.singles], dtype=bool)
        # What all read of y, such as a price, is differentiated once, and not once per player.
        fixed = [self._y, scope.symbols[Side.PARAMETERS]] if self._by_x.nnz() else []
        scalars, new, parts = hoisted(scalars, column(fixed))
        reads = sparse.csr_array((len(sizes), 0))
        if new.numel():
            reads = numbered(ca.jacobian_sparsity(scalars, new)).tocsr()
            reads = keep_entries(reads, strategic[entry_rows(reads)])
        lengths = sizes + np.diff(reads.indptr)
        starts = np.cumsum(lengths) - lengths
        of_own, of_reads = runs(starts, sizes), runs(starts + sizes, lengths - sizes)
        order = np.empty(lengths.sum(), dtype=int)
        order[of_own], order[of_reads] = np.arange(len(of_own)), len(of_own) + reads.indices
        inputs = ca.vertsplit(pick(column([x, new]), order), [*starts.tolist(), len(order)])
        gradients: list[Expression] = []
        for scalar, symbols in zip(scalars.elements(), inputs, strict=True):
            progress(len(gradients))
            beat()
            gradients.append(ca.gradient(scalar, symbols))
        stacked = ca.densify(column(gradients))
        gradient = pick(stacked, of_own)
        if reads.nnz:
            by_parts = sparse_expression(reads.T, pick(stacked, of_reads))
            gradient += self._own_effects(slopes(parts, self._y).matrix().T @ by_parts)
        return ca.substitute(gradient, new, parts) if new.numel() else gradient

    def _own_effects(self, by_y: Expression) -> Expression:
        """From slopes by y, a column per player: for each variable, those of its owner times B."""
        B, read = numbered(self._by_x.sparsity()), numbered(by_y.sparsity())
        owner, height = np.repeat(np.arange(len(self._sizes)), self._sizes), B.shape[0]
        keys = np.append(entry_rows(read).astype(np.int64) * height + read.indices, -1)
        wanted = owner[entry_rows(B)] * height + B.indices
        position = np.searchsorted(keys[:-1], wanted)
        found = keys[position] == wanted
        products = pick(self._by_x, np.flatnonzero(found)) * pick(by_y, position[found])
        kept = keep_entries(B.T, found).T
        return ca.densify(ca.sum1(sparse_expression(kept, products)).T)

    def of_member(self, family: Party, scalar: Expression) -> Expression:
        """One member's gradient: each of its terms of a sum moves some of what it reads."""
        members = self._scope.families[family]
        gradient = ca.gradient(scalar, members.own)
        for read in [] if family.price_taker else members.reads(scalar, self._y):
            effect = slopes(read.source, self._y).matrix() @ self._by_y
            by_read, links = ca.gradient(scalar, read.symbol), numbered(effect.sparsity())
            for total in self._sums(family):
                if not (part := links[:, self._scope.entries[total]]).nnz:
                    continue
                sizes = column([ca.SX(0), pick(effect, part.data - 1)])
                part.data = np.arange(1, part.nnz + 1)
                i, j, table = matched(read.where, part, total.at)
                shape = total.total.numel(), read.symbol.numel()
                own = Slopes(j, i, members.taken(sizes, table), shape)
                gradient += _pulled_back(total, members.own, own.matrix() @ by_read)
        return ca.densify(gradient)

    def of_all(self, scalar: Expression) -> tuple[Expression, dict[Party, Expression]]:
        """The gradient of a common scalar: by the single players' variables, and by members'."""
        x, by_y = self._scope.symbols[Side.X], _gradient(scalar, self._y)
        of_singles = ca.densify(_gradient(scalar, x) + self._by_x.T @ by_y)
        through, of_members = ca.densify(self._by_y.T @ by_y), {}
        for family, members in self._scope.families.items():
            of_members[family] = ca.SX.zeros(members.own.numel())
            for total in self._sums(family):
                weights = members.taken(pick(through, self._scope.entries[total]), total.at)
                of_members[family] += _pulled_back(total, members.own, weights)
        return of_singles, of_members

    def _sums(self, family: Party) -> Iterator[Aggregate]:
        return (total for total in self._scope.aggregates if total.family is family)


def _gradient(scalar: Expression, symbols: Expression) -> Expression:
    return ca.gradient(scalar, symbols) if symbols.numel() else ca.SX(0, 1)


def _placed(found: Slopes, targets: Vector, height: int) -> Expression:
    shape = height, found.shape[1]
    return Slopes(targets[found.rows], found.columns, found.values, shape).matrix()


def _pulled_back(total: Aggregate, own: Expression, weights: Expression) -> Expression:
    """The gradient of a member's terms of a sum, under weights that count as constants."""
    return ca.jtimes(total.total, own, ca.densify(weights), True)
