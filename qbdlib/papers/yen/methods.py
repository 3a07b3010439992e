"""Chapter 3: three methods for the stationary vectors of levels 0 to n of a MAP/M/n queue.

They are the matrix-geometric method (MA), Ramaswami's method (RA) and block LU factorisation (LU). Each
returns one row for each level. They follow the thesis, including its dense matrices. For practical work, use
`Queue.solve`.
"""

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains import g_matrix, rate_matrix
from qbdlib.papers.yen.model import blocks
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue


def _rate_and_weights(model: Queue) -> tuple[Array, Array]:
    """R, and the normalising column: 1 below level n, and (I - R)^-1 1 at level n."""
    model.require_stable()
    R, m = rate_matrix(*blocks(model, model.servers)), as_markovian(model).arrivals.phases
    return R, np.append(np.ones(m * model.servers), np.linalg.solve(np.eye(m) - R, np.ones(m)))


def _boundary(model: Queue, returns: Array) -> Array:
    """The generator censored to levels 0 to n. `returns` holds the rates of return to level n from above."""
    n, m = model.servers, as_markovian(model).arrivals.phases
    require_memory(40 * (m * n) ** 2, f"the thesis's dense matrix for {n:,} servers", "use Queue.solve")
    A, B, C = blocks(model, 1)
    k = np.arange(n + 1)
    Q = np.kron(np.eye(n + 1), A + B)
    Q += np.kron(np.eye(n + 1, k=1), C)  # arrivals
    Q += np.kron(np.diag(k[1:], -1) - np.diag(k), A)  # service completions
    Q[-m:, -m:] += returns
    return np.asarray(Q)


def q3(model: Queue) -> Array:
    """The matrix of (3.6), with the normalising column first."""
    R, weights = _rate_and_weights(model)
    return np.column_stack([weights, _boundary(model, R @ blocks(model, model.servers)[0])[:, 1:]])


def _censored(model: Queue, H: Array) -> Array:
    A, B, C = blocks(model, model.servers)
    return _boundary(model, -C @ np.linalg.solve(B + C @ H, A))


def p1(model: Queue) -> Array:
    """The matrix of (3.9), which comes from H = G, with the normalising column first."""
    weights = _rate_and_weights(model)[1]
    return np.column_stack([weights, _censored(model, g_matrix(*blocks(model, model.servers)))[:, 1:]])


def _solve(matrix: Array, model: Queue) -> Array:
    return np.linalg.solve(matrix.T, np.eye(1, len(matrix))[0]).astype(float).reshape(model.servers + 1, -1)


def matrix_geometric(model: Queue) -> Array:
    """MA: the matrix-geometric method, which solves the boundary equations (3.6)."""
    return _solve(q3(model), model)


def ramaswami(model: Queue) -> Array:
    """RA: Ramaswami's method, which solves the censored chain (3.9)."""
    return _solve(p1(model), model)


def ramaswami_with_slip(model: Queue, wrong_order: bool = True, wrong_level: bool = True) -> Array:
    """RA as the program of Appendix C runs it, with either or both of its errors.

    With `wrong_order`, H solves A + H B + H^2 C = 0. The boundary system then has no solution, and is fitted
    by least squares. With `wrong_level`, the weights (I - R)^-1 1 are applied one level too low.
    """
    A, B, C = blocks(model, model.servers)
    m = len(A)
    weights = _rate_and_weights(model)[1]
    if wrong_level:
        weights = np.append(weights[m:], np.zeros(m))
    H = _reversed_h(A, B, C) if wrong_order else g_matrix(A, B, C)
    system = np.column_stack([weights, _censored(model, H)])
    fit = np.linalg.lstsq(system.T, np.eye(1, len(system) + 1)[0])[0]
    return np.asarray(fit.astype(float).reshape(-1, m))


def _reversed_h(A: Array, B: Array, C: Array) -> Array:
    """The solution of A + H B + H^2 C = 0, by successive substitution."""
    H = np.zeros_like(A)
    stay = np.linalg.inv(-B)
    for _ in range(100_000):
        previous = H
        H = (A + H @ H @ C) @ stay
        if np.abs(H - previous).max() < 1e-12:
            break
    return H


def block_lu(model: Queue) -> Array:
    """A numerically stable LU: block elimination level by level, with the normalisation last."""
    n, (R, weights) = model.servers, _rate_and_weights(model)
    A, B, C = blocks(model, n)
    pivot, ratios = B + R @ A, []
    for level in range(n, 0, -1):
        ratios.append(np.linalg.solve(-pivot.T, C.T).T)
        pivot = blocks(model, level - 1)[1] + ratios[-1] @ blocks(model, level)[0]
        # Without this, the rounding error in the row sums would grow from level to level.
        pivot -= np.diag((pivot + blocks(model, level - 1)[0]).sum(axis=1))
    vectors = [np.linalg.solve(np.column_stack([np.ones(len(A)), pivot[:, 1:]]).T, np.eye(len(A))[0])]
    for ratio in reversed(ratios):
        vectors.append(vectors[-1] @ ratio)
    return np.array(vectors) / float(np.concatenate(vectors) @ weights)


def lu_as_published(model: Queue) -> Array:
    """LU of section 3.2, which is unstable: step 3 clears the normalising row without pivoting."""
    Z, m, n = q3(model).T.copy(), as_markovian(model).arrivals.phases, model.servers
    for column in range(len(Z) - 1, 2 * m - 1, -1):
        Z[0] -= Z[0, column] / Z[column - m, column] * Z[column - m]
    part = Z.reshape(n + 1, m, n + 1, m).swapaxes(1, 2)
    pivots, sides = [part[0, 0]], [np.eye(m)[0]]
    for k in range(1, n + 1):
        factor = np.linalg.solve(pivots[-1].T, part[k, k - 1].T).T
        pivots.append(part[k, k] - factor @ part[k - 1, k])
        sides.append(-factor @ sides[-1])
    vectors = np.zeros((n + 1, m))
    for k in range(n, -1, -1):
        vectors[k] = np.linalg.solve(pivots[k], sides[k] - (part[k, k + 1] @ vectors[k + 1] if k < n else 0))
    return vectors


def operations(n: int, m: int) -> dict[str, float]:
    """Leading terms of the arithmetic on the boundary, for m arrival phases."""
    dense = 2 / 3 * (m * (n + 1)) ** 3
    return {
        "MA and RA": dense,
        "LU as published": 2 * (m * n) ** 2 + 16 / 3 * n * m**3,
        "stable LU": 14 / 3 * n * m**3,
    }
