"""Sylvester equations K X + X U = -C for one matrix K and many small U, by the Bartels-Stewart method.

The solution X is the integral of exp(K x) C exp(U x) over x > 0, if that converges. K is reduced once to its
triangular Schur form. The rows of X then follow by back substitution, each from one linear solve with U plus
a multiple of I.

References
----------
R. H. Bartels and G. W. Stewart, "Solution of the matrix equation AX + XB = C", Communications of the ACM 15
(1972), 820-826.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import rsf2csf, schur

from qbdlib._base import Shareable
from qbdlib._checks import Array


def spectral_abscissa(U: Any) -> Any:
    """The largest real part of an eigenvalue of each matrix in a stack; NaN if the matrix is not finite."""
    is_finite = np.isfinite(U).all(axis=(1, 2))
    rates = np.linalg.eigvals(np.where(is_finite[:, None, None], U, 0)).real.max(axis=1)
    return np.where(is_finite, rates, np.nan)


class SchurForm(Shareable):
    """The complex Schur decomposition of a matrix, `basis` @ `upper` @ `basis`^H."""

    def __init__(self, matrix: Array) -> None:
        self.upper, self.basis = rsf2csf(*schur(matrix))  # via the cheaper real Schur form
        self.eigenvalues = self.upper.diagonal()

    def back_substitute(
        self, C: Any, shape: tuple[int, ...], row_from: Callable[[complex, Any, Any], Any]
    ) -> Any:
        """Solve for X by back substitution. Each row X[i] has the given `shape`.

        In the Schur basis, X[i] is `row_from(eigenvalue i, C[i], the sum over j > i of upper[i, j] X[j])`.
        """
        size = len(C)
        known = (self.basis.conj().T @ C.reshape(size, -1)).reshape(C.shape)
        X = np.zeros((size, math.prod(shape)), dtype=complex)
        for i in reversed(range(size)):
            later = (self.upper[i, i + 1 :] @ X[i + 1 :]).reshape(shape)
            X[i] = row_from(self.eigenvalues[i], known[i], later).ravel()
        return (self.basis @ X).reshape(size, *shape)

    def solve_sylvester(self, C: Array, U: Any) -> Any:
        """The integral of exp(K x) C exp(U[b] x) over x > 0, for each matrix U[b] of a stack.

        Each C[i] is a row or a matrix, and X[i, b] has the same shape. For real U the result is real, and is
        NaN where the integral diverges.
        """
        identity = np.eye(U.shape[1])
        inverses: dict[complex, Any] = {}

        def row_from(eigenvalue: complex, known: Any, later: Any) -> Any:
            if eigenvalue not in inverses:  # the phases of an Erlang time all have the same one
                inverses.clear()
                shifted = -U - eigenvalue * identity
                inverses[eigenvalue] = 1 / shifted if len(identity) == 1 else np.linalg.inv(shifted)
            return (known + later) @ inverses[eigenvalue]

        rows = C.reshape(len(C), -1, len(identity))
        X = self.back_substitute(rows, (len(U), *rows.shape[1:]), row_from)
        X = X.reshape(len(C), len(U), *C.shape[1:])
        if np.iscomplexobj(U):
            return X
        X[:, ~(spectral_abscissa(U) + self.eigenvalues.real.max() < 0)] = np.nan
        return X.real
