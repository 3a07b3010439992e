"""The C_k/C_m/1/N queue, its generator blocks and its product forms (steps 1 to 3).

Interarrival times are PH(tau1, T1) with k phases, and service times are PH(tau2, T2) with m phases. Their
Laplace-Stieltjes transforms are Fa and Fs, and their exit vectors are t = -T 1. A root x of
Fa(x) Fs(-x) = 1 gives w = Fa(x), u ~ tau1 (x I - T1)^-1 and v ~ tau2 (-x I - T2)^-1, and then
w^(n-1) (u kron v) satisfies the balance equations of every interior level. The k + m roots are the
eigenvalues of

    H = [[T1, -t1 tau2], [t2 tau1, -T2]].

One root is 0, with right eigenvector (1, -1). It is deflated, so the root that passes through 0 at load 1
stays simple.
"""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from qbdlib._checks import Array, as_count, as_positive, require_memory
from qbdlib.chains import QBD
from qbdlib.errors import InvalidModelError
from qbdlib.papers._geometric import Numbers
from qbdlib.processes import PH, coxian

Blocked = Literal["lost", "held"]


class Blocks(NamedTuple):
    """The generator's blocks: within level 0, from 0 to 1, from 1 to 0, repeating, and within level N."""

    empty: Array
    start: Array
    finish: Array
    down: Array
    local: Array
    up: Array
    full: Array


class Forms(NamedTuple):
    """The product forms, a row for each root x. Rows of u and v sum to 1; `error` is |Fa(x) Fs(-x) - 1|."""

    x: Numbers
    log_w: Numbers
    u: Numbers
    v: Numbers
    error: Array

    @property
    def shapes(self) -> Numbers:
        """The rows u kron v."""
        return np.asarray((self.u[:, :, None] * self.v[:, None, :]).reshape(len(self.x), -1))


class Model:
    """A single-server queue that holds `capacity` customers, including the one in service.

    A blocked arrival is either "lost" or "held". If it is lost, a new interarrival time starts. If it is
    held, as in the chapter, it stays in its last phase and retries at the exit rate of that phase. Any PH
    distribution is accepted, Coxian or not.
    """

    def __init__(self, arrivals: PH, service: PH, capacity: int, blocked: Blocked = "lost") -> None:
        for name, given in {"arrivals": arrivals, "service": service}.items():
            if not isinstance(given, PH):
                raise InvalidModelError(f"{name} must be a PH, such as a coxian; got {given!r:.60}")
        if blocked not in ("lost", "held"):
            raise InvalidModelError(f'blocked must be "lost" or "held"; got {blocked!r}')
        self.arrivals, self.service, self.blocked = arrivals, service, blocked
        self.capacity = as_count(capacity, "capacity")
        self.load = service.mean() / arrivals.mean()
        self.t1, self.t2 = arrivals.exit, service.exit
        require_memory(400 * (arrivals.phases * service.phases) ** 2, "the system", "use fewer phases")

    @cached_property
    def blocks(self) -> Blocks:
        a, s = self.arrivals, self.service
        I1, I2, renew = np.eye(a.phases), np.eye(s.phases), np.outer(self.t1, a.alpha)
        local = np.kron(a.T, I2) + np.kron(I1, s.T)
        full = local + np.kron(renew if self.blocked == "lost" else np.diag(self.t1), I2)
        start, finish = np.kron(renew, s.alpha), np.kron(I1, self.t2[:, None])
        down, up = np.kron(I1, np.outer(self.t2, s.alpha)), np.kron(renew, I2)
        return Blocks(*map(np.asarray, (a.T, start, finish, down, local, up, full)))

    def chain(self) -> QBD:
        """The same queue as a finite QBD, which needs no roots."""
        b, N = self.blocks, self.capacity
        if N == 1:
            # A boundary must end in a level with all the phases, so an unreachable level is added above it.
            boundary = [(None, b.empty, b.start), (b.finish, b.full, 0 * b.up)]
        else:
            boundary = [(None, b.empty, b.start), (b.finish, b.local, b.up)]
        return QBD(b.down, b.local, b.up, boundary, max(N, 2), (b.down, b.full))

    def roots(self) -> Numbers:
        """Step 1: the k + m - 1 roots other than the trivial root 0, by increasing real part."""
        a, s = self.arrivals, self.service
        H = np.block([[a.T, -np.outer(self.t1, s.alpha)], [np.outer(self.t2, a.alpha), -s.T]])
        null = np.r_[np.ones(a.phases), -np.ones(s.phases)]
        return np.sort(np.linalg.eigvals(H[1:, 1:] - np.outer(null[1:], H[0, 1:])))

    def forms(self, roots: Numbers) -> Forms:
        """Step 2: the product forms. A root on a pole of Fa or Fs has an infinite `error`.

        A redundant phase causes such a root.
        """
        a, s = self.arrivals, self.service
        with np.errstate(all="ignore"):
            u, v = _resolvents(a, roots), _resolvents(s, -roots)
            w, excess = u @ self.t1, -roots * u.sum(axis=1)  # excess = w - 1, without cancellation
            near_one = (np.abs(excess) < 0.5) & (roots.imag == 0)
            log_w = np.where(near_one, np.log1p(excess.real), np.log(w + 0j))
            error = np.nan_to_num(np.abs(w * (v @ self.t2) - 1), nan=np.inf, posinf=np.inf)
            return Forms(roots, log_w, u / u.sum(axis=1)[:, None], v / v.sum(axis=1)[:, None], error)

    def __repr__(self) -> str:
        name = f"C{self.arrivals.phases}/C{self.service.phases}/1/{self.capacity}"
        return f"<{name} at load {self.load:.4g}, blocked arrivals {self.blocked}>"


def _resolvents(ph: PH, points: Numbers) -> Numbers:
    """The rows alpha (x I - T)^-1, or NaN if some x is a pole."""
    try:
        return np.array([np.linalg.solve((x * np.eye(ph.phases) - ph.T).T, ph.alpha) for x in points])
    except np.linalg.LinAlgError:
        return np.full((len(points), ph.phases), np.nan)


def example(lam: float, mu: float, capacity: int = 7, blocked: Blocked = "held") -> Model:
    """The chapter's C2/C2/1/N queue: phase rates `lam` and `mu`, and a second phase half of the time."""
    rates = as_positive(lam, "lam"), as_positive(mu, "mu")
    arrivals, service = (coxian([rate, rate], [0.5]) for rate in rates)
    return Model(arrivals, service, capacity, blocked)
