"""The M/MMPP/1 queue with a slow and a fast service state, by a matrix difference equation.

The column vectors X_n of the levels satisfy A X_(n+2) - B X_(n+1) + lambda X_n = 0. Theorem 1 writes
X_n = (R1^n K1 + R2^n K2) X_0. One root exceeds 1 in modulus, so evaluating that formula as written amplifies
rounding errors. With infinite capacity, `Stable` drops the growing roots, whose coefficients are 0. With
finite capacity N, it takes their powers backwards from level N.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qbdlib._checks import Array, as_count, as_positive, as_probability
from qbdlib.errors import InvalidModelError
from qbdlib.papers.zhou_gans.extensions import modulated
from qbdlib.processes import poisson
from qbdlib.queues.station.queue import Queue


@dataclass(frozen=True)
class Model:
    """The arrival rate, the two service rates, and the probabilities of switching after a service."""

    rate: float
    slow: float
    fast: float
    p_sf: float
    p_fs: float

    def __post_init__(self) -> None:
        for name in "rate", "slow", "fast":
            as_positive(getattr(self, name), name)
        if as_probability(self.p_sf, "p_sf") + as_probability(self.p_fs, "p_fs") == 0:
            raise InvalidModelError(
                "p_sf and p_fs are both 0, so the steady state depends on the server's initial state"
            )

    @property
    def switching(self) -> Array:
        return np.array([[1 - self.p_sf, self.p_sf], [self.p_fs, 1 - self.p_fs]])

    @property
    def A(self) -> Array:
        return np.asarray(self.switching.T * [self.slow, self.fast])

    @property
    def B(self) -> Array:
        return np.diag([self.rate + self.slow, self.rate + self.fast])

    @property
    def slow_share(self) -> float:
        """The stationary fraction of services that are slow."""
        return self.p_fs / (self.p_sf + self.p_fs)

    def queue(self, capacity: int | None = None) -> Queue:
        return Queue(poisson(self.rate), modulated([self.slow, self.fast], self.switching), capacity=capacity)

    def independent(self) -> "Model":
        """The M/H2/1 queue with the same service times in random order."""
        return Model(self.rate, self.slow, self.fast, 1 - self.slow_share, self.slow_share)

    def roots(self) -> Any:
        """The roots of (11) by increasing modulus. The last is infinite if p_sf + p_fs = 1."""
        lam, product = self.rate, self.slow * self.fast
        cubic = [
            -(lam**2),
            lam * (lam + self.slow + self.fast),
            -lam * np.trace(self.A) - product,
            product * (1 - self.p_sf - self.p_fs),
        ]
        with np.errstate(divide="ignore"):
            return np.array(sorted([1.0, *(1 / np.roots(cubic).real)], key=abs))

    def solvent(self, pair: Any, backwards: bool = False) -> Array:
        """The solution R of (8) with this pair of roots, or its inverse: Propositions 1 and 2."""
        first, second = 1 / pair if backwards else pair
        lead, last = (self.rate * np.eye(2), self.A) if backwards else (self.A, self.rate * np.eye(2))
        V, W = (np.linalg.svd(lead * g**2 - self.B * g + last)[2][-1] for g in (first, second))
        jordan = np.diag([first, second])
        if abs(first - second) < 1e-8 * abs(first):  # a double root, and equation (36)
            characteristic = lead * first**2 - self.B * first + last
            W = np.linalg.lstsq(characteristic, (self.B - 2 * first * lead) @ V, rcond=1e-7)[0]
            jordan[0, 1] = 1
        basis = np.column_stack([V, W])
        return np.asarray(np.linalg.solve(basis.T, (basis @ jordan).T).T)

    def theorem_1(self) -> tuple[Array, Array, Array, Array]:
        """R1, R2, K1, K2. R1 has the two largest roots or, at a load of 1, the double root 1."""
        if self.p_sf * self.p_fs == 0 or abs(self.p_sf + self.p_fs - 1) < 1e-9:
            raise InvalidModelError("Theorem 1 needs p_sf p_fs != 0 and p_sf + p_fs != 1; Stable does not")
        roots = self.roots()
        order = np.argsort(np.abs(roots - 1))
        order = order[::-1] if abs(roots[order[1]] - 1) < 1e-8 else np.arange(4)
        R1, R2 = self.solvent(roots[order[2:]]), self.solvent(roots[order[:2]])
        K1 = np.linalg.solve(R1 - R2, self.rate * np.linalg.inv(self.A) - R2).astype(float)
        return R1, R2, K1, np.eye(2) - K1


def _sums(R: Array, N: int) -> tuple[Array, Array]:
    """The sums of R^n and of n R^n for n up to N: f1 and f2, with no special case for a root of 1."""
    identity, zero = np.eye(2), np.zeros((2, 2))
    augmented = np.block([[R, R, zero], [zero, R, identity], [zero, zero, identity]])
    power = np.linalg.matrix_power(augmented, N + 1)
    return power[2:4, 4:], power[:2, 4:]


class Stable:
    """The numerically stable solution X_n = R^n a + S^(N-n) b. `mean` is L, the mean number in the system.

    If two roots nearly coincide, `Queue.solve` is used instead.
    """

    def __init__(self, model: Model, capacity: int | None = None) -> None:
        queue, roots, self._N = model.queue(capacity), model.roots(), as_count(capacity or 0, "capacity", 0)
        queue.require_stable()
        is_modulated = model.p_sf * model.p_fs > 0 and model.slow != model.fast
        are_separated = abs(roots[2]) - abs(roots[1]) > 1e-4 and is_modulated
        self._general = None if are_separated else queue.solve()
        if self._general:
            self.mean = self._general.number_in_system.mean()
            return
        R, lam, N, identity = model.solvent(roots[:2]), model.rate, self._N, np.eye(2)
        self._R, self._S = R, np.zeros((2, 2))
        if capacity is None:
            # Proposition 5: X_0 must not excite the growing root. Equation (17) scales it.
            ratio = np.linalg.svd(model.A @ R - lam * identity)[2][-1]
            self._ab = np.append(ratio / ratio.sum() * (1 - queue.load), [0, 0])
            self.mean = float(np.linalg.solve((identity - R) @ (identity - R), R @ self._ab[:2]).sum())
            return
        self._S = model.solvent(roots[2:], backwards=True)
        (r0, r1), (s0, s1) = _sums(R, N), _sums(self._S, N)
        bottom = model.A @ self._terms(1) - lam * self._terms(0)
        top = (model.B - lam * identity) @ self._terms(N) - lam * self._terms(N - 1)
        normalization = np.hstack([r0, s0]).sum(axis=0)
        equations = np.vstack([bottom / lam, top / lam, normalization])
        self._ab = np.linalg.lstsq(equations, np.eye(5)[-1])[0]
        # The coefficient for the less probable boundary is below the rounding error of the fit, so it is
        # recomputed from that boundary's own equation.
        if queue.load < 1:
            self._ab[2:] = np.linalg.solve(top[:, 2:], -top[:, :2] @ self._ab[:2])
        else:
            self._ab[:2] = np.linalg.solve(bottom[:, :2], -bottom[:, 2:] @ self._ab[2:])
        self.mean = float((np.hstack([r1, N * s0 - s1]) @ self._ab).sum())

    def _terms(self, n: int) -> Array:
        forwards = np.linalg.matrix_power(self._R, n)
        backwards = np.linalg.matrix_power(self._S, max(self._N - n, 0))
        return np.hstack([forwards, backwards])

    def level(self, n: int) -> Array:
        if self._general:
            return self._general.level(n)
        return np.asarray(np.maximum(self._terms(n) @ self._ab, 0) * (n <= (self._N or n)))

    @property
    def waiting(self) -> float:
        """Q, the mean number in the queue, which excludes the job in service."""
        return self.mean - 1 + float(self.level(0).sum())


def mean_by_cuts(model: Model) -> float:
    """L, the mean number in the system, from the cut equations (26) and (27)."""
    lam, slow_fraction = model.rate, model.slow_share
    cuts = [[model.slow - lam, model.fast - lam], [model.slow * model.p_sf, -model.fast * model.p_fs]]
    empty_and_slow = Stable(model).level(0)[0]
    right_side = [lam, lam * (slow_fraction * lam / model.slow + empty_and_slow - slow_fraction)]
    return float(np.linalg.solve(cuts, right_side).sum())
