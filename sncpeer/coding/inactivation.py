"""Finishing a segment on which back-substitution has stalled.

Take the class that lacks the fewest packets, pretend to know as many of its members as it lacks
(these are *inactive*), solve it, and let the ripple go on. At the end every packet is

    its *partial* value, found with the inactive packets taken as zero, + dependence x inactive,

and the equations that no class needed form a small dense system in the inactive packets alone.
That system has full rank exactly when the segment has. Nothing here changes the equations.
"""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from sncpeer import gf
from sncpeer.coding.code import Code, Indices
from sncpeer.coding.equations import Equations, Mask, Solution
from sncpeer.coding.memory import empty_rows
from sncpeer.coding.plan import Plan
from sncpeer.gf.reference import Buffer, Matrix


class Shortfall:
    """The rank that a segment still lacks, followed packet by packet at little cost.

    The columns of `null_space` span the segments that all equations so far map to zero. A new
    packet adds rank exactly when it cuts that space down, so one failed attempt is the last.
    """

    def __init__(self, null_space: Matrix) -> None:
        self._null_space = null_space
        self._cuts = gf.Basis(null_space.shape[1])
        self.missing: int = null_space.shape[1]

    def add_coded(self, members: Indices, rows: bytes) -> None:
        cuts = _product(rows, len(rows) // len(members), self._null_space.take(members, axis=0))
        self.missing -= len(self._cuts.add(cuts))

    def add_uncoded(self, packets: Sequence[int]) -> None:
        self.missing -= len(self._cuts.add(self._null_space.take(packets, axis=0)))


class Inactivation:
    """One attempt, on coefficients alone. It has succeeded if `shortfall` is None."""

    def __init__(self, code: Code, classes: Mapping[int, Equations], unknown: Mask) -> None:
        self._solved, self._inactive = _triangulate(code, classes, unknown.copy())
        self._dependence = _dependence(code.k, self._solved, self._inactive)

        # Small classes first: using a spare equation costs a pass over its class's members.
        used = {equations: set(solution.used) for equations, solution in self._solved}
        self._spare: list[tuple[Equations, list[int]]] = []
        count = len(self._inactive)
        basis, system = gf.Basis(count or 1), [np.empty((0, count), np.uint8)]
        for equations in sorted(classes.values(), key=lambda each: len(each.members)):
            spare = [i for i in range(equations.count) if i not in used.get(equations, ())]
            if spare and basis.rank < count:
                members = self._dependence[equations.members]
                rows = _product(equations.rows()[spare], len(spare), members)
                if innovative := basis.add(rows):
                    self._spare.append((equations, [spare[i] for i in innovative]))
                    system.append(rows[innovative])
        self._system = np.vstack(system)
        self.shortfall = Shortfall(self._null_space()) if basis.rank < count else None

    def _null_space(self) -> Matrix:
        system, count = self._system.copy(), len(self._inactive)
        pivots = gf.eliminate(system, count, count)
        free = sorted(set(range(count)).difference(pivots))
        inactive = np.zeros((count, len(free)), np.uint8)
        inactive[free, range(len(free))] = 1
        inactive[pivots] = system[:, free]
        return _product(self._dependence, len(self._dependence), inactive)

    def schedule(self, plan: Plan) -> None:
        """Queue the payload work: partial values, then the inactive packets, then the rest."""
        active = np.ones(len(self._dependence), np.bool_)
        active[self._inactive] = False
        for equations, solution in self._solved:
            keep = active[solution.sources]
            columns = np.concatenate([np.ones(len(solution.used), np.bool_), keep])
            inputs = equations.payloads_of(solution.used) + plan.rows(solution.sources[keep])
            matrix = solution.matrix.compress(columns, axis=1)
            plan.multiply(matrix, inputs, plan.rows(solution.targets))
        if len(self._inactive):
            self._schedule_inactive(plan, active)
            self._schedule_corrections(plan)

    def _schedule_inactive(self, plan: Plan, active: Mask) -> None:
        count, done = len(self._inactive), 0
        residuals = empty_rows(count, plan.width)
        for equations, chosen in self._spare:
            keep, n = active[equations.members], len(chosen)
            rows = equations.rows()[chosen].compress(keep, axis=1)
            matrix = np.concatenate([np.eye(n, dtype=np.uint8), rows], axis=1)
            inputs = equations.payloads_of(chosen) + plan.rows(equations.members[keep])
            plan.multiply(matrix, inputs, [residuals[done : done + n]])
            done += n
        system = np.concatenate([self._system, np.eye(count, dtype=np.uint8)], axis=1)
        pivots = gf.eliminate(system, 2 * count, count)
        plan.multiply(system[:, count:].copy(), [residuals], plan.rows(self._inactive[pivots]))

    def _schedule_corrections(self, plan: Plan) -> None:
        """Add what the inactive packets contribute, or solve the class again if that is cheaper."""
        for equations, solution in self._solved:
            dependence, outputs = self._dependence[solution.targets], plan.rows(solution.targets)
            involved = np.flatnonzero(dependence.any(axis=0))
            if len(involved) >= len(equations.members):
                inputs = equations.payloads_of(solution.used) + plan.rows(solution.sources)
                plan.multiply(solution.matrix, inputs, outputs)
            elif len(involved):
                matrix = dependence.take(involved, axis=1)
                plan.multiply(matrix, plan.rows(self._inactive[involved]), outputs, accumulate=True)


def _triangulate(
    code: Code, classes: Mapping[int, Equations], unknown: Mask
) -> tuple[list[tuple[Equations, Solution]], Indices]:
    """The classes in the order of their solution, and the packets made inactive on the way."""
    left = {c: int(np.count_nonzero(unknown[each.members])) for c, each in classes.items()}
    queue = [(left[c] - each.count, c) for c, each in classes.items()]
    heapq.heapify(queue)
    solved, inactive = [], []
    while queue:
        _, c = heapq.heappop(queue)
        if not left[c]:
            continue
        equations = classes[c]
        solution = equations.solve(unknown)
        if solution.used:
            solved.append((equations, solution))
        inactive += solution.sources[unknown[solution.sources]].tolist()
        settled = equations.members[unknown[equations.members]]
        unknown[settled] = False
        overlaps = Counter(chain.from_iterable(code.classes_of[i] for i in settled.tolist()))
        for other in overlaps.keys() & left.keys():
            left[other] -= overlaps[other]
            heapq.heappush(queue, (left[other] - classes[other].count, other))
    # What is still unknown appears in no equation at all.
    return solved, np.array(inactive + np.flatnonzero(unknown).tolist(), np.intp)


def _dependence(k: int, solved: list[tuple[Equations, Solution]], inactive: Indices) -> Matrix:
    """How much of each inactive packet is in each packet: decode with unit rows as payloads."""
    dependence = np.zeros((k, len(inactive)), np.uint8)
    dependence[inactive, range(len(inactive))] = 1
    for _, solution in solved:
        matrix = solution.matrix[:, len(solution.used) :].copy()
        dependence[solution.targets] = _product(matrix, len(matrix), dependence[solution.sources])
    return dependence


def _product(matrix: Buffer, count: int, rows: Matrix) -> Matrix:
    result = np.empty((count, rows.shape[1]), np.uint8)
    gf.multiply(matrix, (rows,), (result,), rows.shape[1])
    return result
