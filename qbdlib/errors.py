"""The errors and the warning that qbdlib raises."""

import sys
import warnings


class QbdError(Exception):
    """Base of every error that qbdlib raises on purpose.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> try:
    ...     qbd.exponential(-1)
    ... except qbd.QbdError as error:
    ...     print(type(error).__name__)
    InvalidModelError
    """


class InvalidModelError(QbdError, ValueError):
    """An argument does not describe a valid model.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> try:
    ...     qbd.exponential(-1)
    ... except qbd.InvalidModelError as error:
    ...     print(error)
    rate must be a positive, finite number; got -1
    """


class UndefinedError(InvalidModelError, AttributeError):
    """This model or distribution lacks the attribute. Being an AttributeError, it works with `hasattr`."""


class UnsupportedOperationError(InvalidModelError, TypeError):
    """An operation, or a keyword of SciPy's, that a distribution or a process does not have."""


class UnstableQueueError(QbdError, ValueError):
    """The model has no stationary distribution.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> try:
    ...     qbd.Queue(qbd.poisson(2), qbd.exponential(1)).solve()
    ... except qbd.UnstableQueueError as error:
    ...     print("at least 3" in str(error))  # servers
    True
    """


class ModelTooLargeError(QbdError):
    """The work would need more memory than the machine has, or far too much time.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> try:
    ...     qbd.Queue(qbd.poisson(1), qbd.erlang(50, 1), servers=100).solve()
    ... except qbd.ModelTooLargeError as error:
    ...     print("GB" in str(error))
    True
    """


class ConvergenceError(QbdError):
    """An algorithm did not reach an answer that can be trusted.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.QBD(down=2, local=-3, up=1).solve()
    >>> try:
    ...     solution.expect(lambda state: 3.0 ** state[0])
    ... except qbd.ConvergenceError as error:
    ...     print("does not converge" in str(error))
    True
    """


class AccuracyWarning(UserWarning):
    """A result is less accurate than usual.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     run = qbd.Queue(qbd.poisson(0.99), qbd.exponential(1)).simulate(customers=100)
    >>> caught[0].category is qbd.AccuracyWarning  # the run is too short
    True
    """


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points to the user's own code, however deep in the library it arises."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back and str(frame.f_globals.get("__name__")).split(".")[0] in ("qbdlib", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
