"""Composite adequacy with NumPy and HiGHS: the peer of the benchmark, and a check on our answers.

It samples states, merges those with equal capacities by bus, accepts pro-rata dispatch where that
fits, and gives the rest to one warm-started dual simplex. It shares no code with pfjax's study.
"""

import highspy
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import pfjax as pf

LOSS = 1e-8  # per unit


class Peer:
    """One grid's model. Variables: angles, generation and shedding by bus, and flows."""

    def __init__(self, grid: pf.Grid, *, kirchhoff: bool = True) -> None:
        branches, n, m = grid.branches, len(grid.buses), len(grid.branches)
        self.n, self.m, self.kirchhoff = n, m, kirchhoff
        self.ends = branches.from_bus, branches.to_bus
        self.b, self.rating = 1 / np.asarray(branches.x * branches.tap), np.array(branches.rating)
        self.demand = np.bincount(grid.loads.bus, grid.loads.p, n)
        self.unit_capacity = sp.csr_array(
            (grid.generators.p_max, (np.arange(len(grid.generators)), grid.generators.bus)),
            (len(grid.generators), n),
        )
        ends, rows = np.concatenate(self.ends), np.tile(np.arange(m), 2)
        incidence = sp.csr_array((np.repeat([1.0, -1.0], m), (rows, ends)), (m, n))
        self.incidence, self.factors = incidence.toarray(), {}

        one, weighted = sp.eye_array(n), sp.diags_array(self.b) @ incidence
        blocks = [[None, one, one, -incidence.T], [-weighted, None, None, sp.eye_array(m)]]
        matrix = sp.block_array(blocks).tocsc()
        lp = highspy.HighsLp()
        lp.num_row_, lp.num_col_ = matrix.shape
        lp.col_cost_ = np.repeat([0.0, 0.0, 1.0, 0.0], [n, n, n, m])
        swing = np.append(0, np.full(n - 1, np.inf))
        lp.col_lower_ = np.concatenate([-swing, np.zeros(2 * n), -self.rating])
        lp.col_upper_ = np.concatenate([swing, np.zeros(n), self.demand, self.rating])
        lp.row_lower_ = np.concatenate([self.demand, np.full(m, 0 if kirchhoff else -np.inf)])
        lp.row_upper_ = np.concatenate([self.demand, np.full(m, 0 if kirchhoff else np.inf)])
        lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
        lp.a_matrix_.value_ = matrix.data
        self.highs = highspy.Highs()
        options = {"output_flag": False, "presolve": "off", "threads": 1, "solver": "simplex"}
        options |= {"simplex_scale_strategy": 0, "simplex_dual_edge_weight_strategy": 1}
        options |= {"dual_simplex_cost_perturbation_multiplier": 0.0}  # the fastest of those tried
        for option, value in options.items():
            self.highs.setOptionValue(option, value)
        self.highs.passModel(lp)
        self.closed, self.factor, self.solves = np.ones(m, bool), 1.0, 0

    def solve(self, supply: np.ndarray, closed: np.ndarray, factor: float = 1.0) -> float:
        """The least shedding of one state, changing only the bounds that differ from the last."""
        n, highs, bus = self.n, self.highs, np.arange(self.n, dtype=np.int32)
        highs.changeColsBounds(n, n + bus, np.zeros(n), supply)
        if factor != self.factor:
            demand = factor * self.demand
            highs.changeColsBounds(n, 2 * n + bus, np.zeros(n), demand)
            highs.changeRowsBounds(n, bus, demand, demand)
        for k in np.flatnonzero(closed != self.closed).tolist():
            limit = self.rating[k] if closed[k] else 0
            give = 0 if closed[k] and self.kirchhoff else np.inf
            highs.changeColBounds(3 * n + k, -limit, limit)
            highs.changeRowBounds(n + k, -give, give)
        self.closed, self.factor, self.solves = closed, factor, self.solves + 1
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()
            highs.run()
            assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return highs.getObjectiveValue()

    def _network(self, closed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which buses each island has, and the distribution factors."""
        if (key := closed.tobytes()) not in self.factors:
            links = np.ones(closed.sum()), (self.ends[0][closed], self.ends[1][closed])
            count, island = connected_components(sp.csr_array(links, (self.n,) * 2), directed=False)
            members = (island[:, None] == np.arange(count)).astype(float)
            weighted = (self.b * closed)[:, None] * self.incidence
            grounded = self.incidence.T @ weighted + members @ members.T
            self.factors[key] = (
                members,
                scipy.linalg.solve(grounded, weighted.T, check_finite=False),
            )
        return self.factors[key]

    def curtailments(
        self, supply: np.ndarray, closed: np.ndarray, factor: np.ndarray
    ) -> np.ndarray:
        """The least shedding of many states."""
        shed, hard = np.zeros(len(supply)), np.ones(len(supply), bool)
        topology = closed @ np.random.default_rng(0).random(self.m)
        order = np.argsort(topology, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(topology[order]) > 1e-12) + 1):
            if len(rows) < 8:  # factoring would cost more than it saves
                continue
            members, ptdf = self._network(closed[rows[0]])
            demand = factor[rows, None] * self.demand
            has, needs = supply[rows] @ members, demand @ members
            served = np.minimum(has, needs)
            used, met = ((served / np.maximum(x, 1e-300)) @ members.T for x in (has, needs))
            flow = (used * supply[rows] - met * demand) @ ptdf
            shed[rows] = (needs - served).sum(axis=1)
            hard[rows] = (np.abs(flow) > self.rating + 1e-9).any(axis=1)
        # Like states in a row make the most of the warm start.
        order = np.lexsort((topology, factor, *supply.T))
        for row in order[hard[order]].tolist():
            shed[row] = self.solve(supply[row], closed[row], factor[row])
        return shed

    def sample(
        self, unavailability: np.ndarray, samples: int, seed: int, profile: np.ndarray | None = None
    ) -> np.ndarray:
        """The shedding of each of many independent states, merged over the whole run."""
        random, units = np.random.default_rng(seed), self.unit_capacity.shape[0]
        by_bus = self.unit_capacity @ random.random(self.n)
        codes = np.round(np.concatenate([by_bus, random.random(self.m)]) * 2**40)
        out, keys = np.empty((samples, len(codes)), bool), np.empty(samples)
        for first in range(0, samples, 1024):
            rows = out[first : first + 1024]
            np.less(random.random(rows.shape, np.float32), unavailability.astype("f4"), out=rows)
            keys[first : first + 1024] = rows @ codes
        factor = np.ones(samples) if profile is None else random.choice(profile, samples)
        _, first, back = np.unique(keys + factor * 2**40, return_index=True, return_inverse=True)
        parts = [
            self.curtailments(~out[i, :units] @ self.unit_capacity, ~out[i, units:], factor[i])
            for i in np.array_split(first, len(first) // 100_000 + 1)
        ]
        return np.concatenate(parts)[back]
