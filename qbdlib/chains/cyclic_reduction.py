"""The matrices G and R of a quasi-birth-and-death process (QBD), by shifted cyclic reduction.

They are the minimal non-negative solutions of

    down + local G + up G^2 = 0,        up + R local + R^2 down = 0,

with local - I in place of local in discrete time. Each step of cyclic reduction (Bini and Meini, 1996)
censors every other level, so step k accounts for 2^k levels. The shift technique (He, Meini and Rhee, 2001)
first moves the known eigenvalue 1 off the unit circle, which keeps the number of steps small as the load
approaches 1. But the shift subtracts, so very small entries lose their relative accuracy. A shifted result is
therefore accepted only if it passes a componentwise check. Otherwise the reduction is run without the shift,
in a subtraction-free form.
"""

import math
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from qbdlib import _checks as checks
from qbdlib._checks import EPS, Array
from qbdlib._labels import aligned
from qbdlib._progress import counted, watched
from qbdlib.chains.block_checks import checked_row, in_discrete_time
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.numerics.communicating_classes import closed_classes
from qbdlib.numerics.gth import GTHFactorization, NoExitError, off_diagonal, stationary_vector

Method = Literal["cyclic", "substitution"]
_MAX_REDUCTIONS = 200
_MAX_SUBSTITUTIONS = 100_000
_REDUCTIONS_TO_INFINITY = 64  # an excursion over 2^64 levels is treated as never returning


def _infinity_norm(matrix: Array) -> float:
    """The infinity norm. On a small matrix LAPACK is several times faster than NumPy."""
    dlange: Any = lapack.dlange
    return float(dlange("1", matrix.T))


class Drift(NamedTuple):
    """The stationary phase vector `theta` of the repeating levels, and the mean rates down and up."""

    theta: Array
    down: float
    up: float

    @property
    def load(self) -> float:
        return self.up / self.down if self.down else math.inf


class RepeatingBlocks:
    """The blocks of a level-independent QBD, with its G and R. The diagonal of `local` is zero.

    Each level may stand for `grouped` levels of another chain. `theta` is the unique stationary distribution
    of the phase process, if it is already known.
    """

    _theta: Array | None = None

    def __init__(
        self, down: Array, local: Array, up: Array, grouped: int = 1, theta: Array | None = None
    ) -> None:
        self._theta = theta
        self.down, self.local, self.up = down, local, up
        self._phases = len(local) // grouped
        self.steps = 0

    @cached_property
    def drifts(self) -> list[Drift]:
        """The mean drift in each closed class of the phase process."""
        rates = self.down + self.local + self.up
        try:
            thetas = [stationary_vector(rates) if self._theta is None else self._theta]
        except InvalidModelError:
            thetas = []
            for members in closed_classes(rates > 0):
                thetas.append(np.zeros(len(rates)))
                thetas[-1][members] = stationary_vector(rates[np.ix_(members, members)])
        down_rates, up_rates = self.down.sum(axis=1), self.up.sum(axis=1)
        return [Drift(theta, float(theta @ down_rates), float(theta @ up_rates)) for theta in thetas]

    @property
    def drift(self) -> Drift | None:
        """The mean drift; None if the phase process has several closed classes."""
        return self.drifts[0] if len(self.drifts) == 1 else None

    @cached_property
    def _solution(self) -> tuple[Array, GTHFactorization]:
        """G, and the factorization of -U, where U = local + up G."""
        m, drift = len(self.local), self.drift
        # The G of a large, sparse model has tiny entries, so the shifted result would fail its check.
        try_shift = m <= 32 or np.count_nonzero(self.local) > m * m / 2
        if drift and drift.down > 0 and try_shift and (solution := self._verified_shifted_solution(drift)):
            return solution
        try:
            level = self._unshifted_reduction()
        except NoExitError as error:
            raise self._bounded_level_error(error) from None
        return level.solve_right(self.down), level

    def _bounded_level_error(self, error: NoExitError) -> InvalidModelError:
        """The error for a phase from which the level can reach only finitely many values."""
        return InvalidModelError(
            f"from phase {error.state % self._phases} the level stays within a bounded range forever, so the "
            "repeating levels contain infinitely many closed classes; let that phase lead to other levels"
        )

    def _verified_shifted_solution(self, drift: Drift) -> tuple[Array, GTHFactorization] | None:
        """The shifted solution, if one subtraction-free fixed-point step reproduces it componentwise."""
        guess = self._shifted_reduction(drift)
        if guess is None:
            return None
        defect = np.maximum(1 - guess.sum(axis=1), 0) * (drift.up > drift.down)
        try:
            level = GTHFactorization(self.local + self.up @ guess, self.down.sum(axis=1) + self.up @ defect)
        except NoExitError:
            return None
        G = level.solve_right(self.down)
        return (G, level) if (np.abs(G - guess) <= 5e-14 * G).all() else None

    @property
    def G(self) -> Array:
        return self._solution[0]

    @property
    def level(self) -> GTHFactorization:
        """The factorization of -U, where U = local + up G is the censored generator of a level."""
        return self._solution[1]

    @cached_property
    def R(self) -> Array:
        return self.level.solve_left(self.up)

    @cached_property
    def outflow(self) -> Array:
        return np.asarray((self.down + self.local + self.up).sum(axis=1))

    def _shifted_reduction(self, drift: Drift) -> Array | None:
        """G by shifted cyclic reduction; None if that breaks down or does not converge."""
        m = len(self.local)
        down, up, minus_local = self.down, self.up, np.diag(self.outflow) - self.local
        shift = np.zeros(m)
        if drift.up <= drift.down:
            shift = drift.theta @ down / drift.down
            minus_local -= up.sum(axis=1)[:, None] * shift
            down = down - down.sum(axis=1)[:, None] * shift
        else:
            minus_local -= drift.theta @ down
            up = up - drift.theta @ up
        first, bottom = down, minus_local.copy()
        for _ in counted(range(40), "reductions"):
            self.steps += 1
            # An inverse and two products are faster than a solve here, and the caller checks the result.
            lu, pivots, _ = lapack.dgetrf(minus_local.T)
            inverse, singular = lapack.dgetri(lu, pivots, lwork=64 * m, overwrite_lu=True)
            if singular:
                return None
            fall, rise = inverse.T @ down, inverse.T @ up
            size = _infinity_norm(fall) * _infinity_norm(rise)
            if not size < 1e50:
                return None
            returns = up @ fall
            bottom -= returns
            # The next step would add O(size^2). Reusing this step's inverse for it errs by O(size^3).
            if size**3 < EPS / 16:
                if size**2 > EPS / 16:
                    bottom -= (up @ rise) @ inverse.T @ (down @ fall)
                lu, pivots, singular = lapack.dgetrf(bottom.T)
                if singular:
                    return None
                shifted_G: Array = lapack.dgetrs(lu, pivots, first, trans=1)[0]
                return np.maximum(shifted_G + shift, 0)
            minus_local -= returns
            minus_local -= down @ rise
            down, up = down @ fall, up @ rise
        return None

    def _unshifted_reduction(self) -> GTHFactorization:
        """The factorization of -U, by subtraction-free cyclic reduction."""
        # Columns of `down` and rows of `up` that are zero stay zero, so they are left out.
        into = np.flatnonzero(self.down.any(axis=0))
        rising = np.flatnonzero(self.up.any(axis=1))
        down = self.down[:, into]
        up = self.up[rising]
        local = self.local.copy()
        exit = down.sum(axis=1)
        width = len(into)
        returns = np.zeros((len(rising), width))
        block = np.ix_(rising, into)
        rises = up.sum(axis=1)
        negligible_up = EPS * rises
        starts = np.vstack([up, np.eye(len(local))[into]])
        for step in counted(range(_MAX_REDUCTIONS), "reductions"):
            self.steps += 1
            leaving = down.sum(axis=1)
            leaving[rising] += rises
            starts[: len(rising)] = up
            entered = GTHFactorization(local, leaving).solve_left(starts)
            fallen, risen = entered @ down, entered[:, rising] @ up
            change, up = fallen[: len(rising)], risen[: len(rising)]
            rises = up.sum(axis=1)
            returns += change
            onwards = fallen[len(fallen) - width :]
            # A step may add nothing merely because all remaining returns come from higher levels. So the
            # probability of rising that far, or of falling back from there, must be negligible too.
            if (change <= EPS * returns + 1e-300).all():
                is_negligible = (rises <= negligible_up).all() or (onwards.sum(axis=1) <= EPS).all()
                if is_negligible or step >= _REDUCTIONS_TO_INFINITY:
                    exit[rising] += rises
                    local = self.local.copy()
                    local[block] += returns
                    return GTHFactorization(local, exit)
            local[block] += change
            local += down @ risen[len(rising) :]
            down = down @ onwards
        raise ConvergenceError(f"cyclic reduction did not converge in {_MAX_REDUCTIONS} steps")

    def solve(self, which: Literal["R", "G"], method: str, tolerance: float | None = None) -> Array:
        if method == "substitution":
            if tolerance is not None:
                tolerance = checks.as_positive(tolerance, "tolerance")
            return self._successive_substitution(which, tolerance)
        if method != "cyclic":
            raise InvalidModelError(f'method must be "cyclic" or "substitution"; got {method!r}')
        if tolerance is not None:
            raise InvalidModelError(
                'tolerance is for method="substitution"; cyclic reduction runs to machine precision'
            )
        return self.R if which == "R" else self.G

    def _successive_substitution(self, which: Literal["R", "G"], tolerance: float | None) -> Array:
        """Successive substitution from zero (Neuts), until a step is within `tolerance` or rounding error."""
        try:
            stay = GTHFactorization(self.local, (self.down + self.up).sum(axis=1))
        except NoExitError as error:
            raise self._bounded_level_error(error) from None
        solve = stay.solve_left if which == "R" else stay.solve_right
        down, up = solve(self.down), solve(self.up)
        X = np.zeros_like(down)
        for _ in counted(range(_MAX_SUBSTITUTIONS), "steps"):
            self.steps += 1
            previous = X
            if which == "R":  # noqa: SIM108, each equation on a line of its own
                X = up + X @ X @ down
            else:
                X = down + up @ X @ X
            change = np.abs(X - previous).sum(axis=1).max()
            if change <= (tolerance or EPS * X.max()):
                return X
        raise ConvergenceError(
            f"successive substitution still changed by {change:.1e} after {_MAX_SUBSTITUTIONS:,} steps; "
            'use method="cyclic"'
        )


def as_repeating(down: ArrayLike, local: ArrayLike, up: ArrayLike) -> tuple[RepeatingBlocks, bool]:
    """The validated blocks, and whether time is discrete, which it is if no diagonal entry is negative."""
    down, local, up = aligned("phase", {"down": down, "local": local, "up": up})
    middle = checks.as_matrix(local, "local")
    lower, upper = checks.as_matrix(down, "down", middle.shape), checks.as_matrix(up, "up", middle.shape)
    named, given = {"down": lower, "local": middle, "up": upper}, (down, local, up)
    discrete = in_discrete_time(named, "local", given)
    lower, middle, upper = checked_row(named, "local", discrete, given)
    return RepeatingBlocks(lower, off_diagonal(middle), upper), discrete


@watched("finding R")
def rate_matrix(
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    method: Method = "cyclic",
    tolerance: float | None = None,
) -> Array:
    """The rate matrix R of a QBD: in a positive recurrent chain, pi[k + 1] = pi[k] R.

    Parameters
    ----------
    down, local, up : (m, m) array_like
        Blocks of a generator (rows sum to 0) or of a transition matrix (rows sum to 1).
    method : {"cyclic", "substitution"}
        Shifted cyclic reduction, or successive substitution, which slows down as the load approaches 1.
    tolerance : float, optional
        For substitution: stop at a step this small in the infinity norm. The error is larger than the step.

    Returns
    -------
    (m, m) ndarray
        The minimal non-negative solution. Its spectral radius is 1 if the chain is not positive recurrent.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.rate_matrix([[2]], [[-3]], [[1]]).round(9).tolist()  # M/M/1 at load 1/2
    [[0.5]]

    References
    ----------
    D. A. Bini and B. Meini, "On the solution of a nonlinear matrix equation arising in queueing problems",
    SIAM Journal on Matrix Analysis and Applications 17 (1996), 906-926.

    C. He, B. Meini and N. H. Rhee, "A shifted cyclic reduction algorithm for quasi-birth-death problems",
    SIAM Journal on Matrix Analysis and Applications 23 (2001), 673-691.
    """
    return as_repeating(down, local, up)[0].solve("R", method, tolerance)


@watched("finding G")
def g_matrix(
    down: ArrayLike,
    local: ArrayLike,
    up: ArrayLike,
    method: Method = "cyclic",
    tolerance: float | None = None,
) -> Array:
    """The matrix G of a QBD: from phase i, the level below is first entered in j with probability G[i, j].

    The arguments are those of `rate_matrix`. The rows sum to less than 1 if the chain drifts upwards.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.g_matrix([[1]], [[-5]], [[4]]).round(9).tolist()  # a gambler's ruin, at odds of 4 to 1
    [[0.25]]

    References
    ----------
    G. Latouche and V. Ramaswami, Introduction to Matrix Analytic Methods in Stochastic Modeling, SIAM, 1999.
    """
    return as_repeating(down, local, up)[0].solve("G", method, tolerance)
