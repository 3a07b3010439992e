"""The errors and the warning that qbdlib raises."""


class QbdError(Exception):
    """Base of every error that qbdlib raises on purpose."""


class InvalidModelError(QbdError, ValueError):
    """An argument does not describe a valid model."""


class UnstableQueueError(QbdError, ValueError):
    """The model has no stationary distribution."""


class ModelTooLargeError(QbdError):
    """Solving the model would need more memory than the machine has."""


class ConvergenceError(QbdError):
    """An algorithm did not reach an answer that can be trusted."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than usual."""
