"""The tolerances that several modules share. One that belongs to a single algorithm is defined beside it."""

# Underflow. The smallest normal number is 2e-308, and each threshold leaves a wider margin above it.

UNDERFLOW_THRESHOLD = 1e-305
"""A number below this may itself have lost digits to underflow."""
ZERO_THRESHOLD = 1e-300
"""A probability below this is treated as 0. It stands in for 0 in a divisor or a logarithm."""
MIN_RELIABLE_PROBABILITY = 1e-290
"""A computed probability below this has no relative accuracy, and must not be a divisor."""
MIN_ACCURATE_SUM = 1e-280
"""In a sum this large, the terms that were lost to underflow are below the rounding error."""
ACCURACY_FLOOR = 1e-250
"""A probability above this is unaffected by underflow in the intermediate results."""

# Truncation.

TRUNCATION_TAIL_MASS = 1e-30
"""The probability at which a stationary distribution may be truncated. Low moments do not notice it."""
SERIES_TRUNCATION_TOLERANCE = 1e-20
"""The size of the blocks that may be dropped from the series for R or G."""
TRANSIENT_TRUNCATION_TOLERANCE = 1e-18
"""The probability that one truncation in a transient solution may discard."""

# Rounding.

EQUAL_RATE_TOLERANCE = 1e-13
"""Rates within this relative distance are equal, so that n * (mu / n) equals mu."""
TIME_TIE_TOLERANCE = 1e-12
"""Times within this relative distance are equal, so that 3 * 0.1 equals 0.3."""
MIN_RELATIVE_TIME = 1e-30
"""A transform is not inverted at a time below this multiple of the mean. Such a time counts as 0+."""
CANCELLATION_LEVEL = 1e-5
"""A difference below this fraction of its terms has lost five digits, and is computed in another way."""
MIN_ACCURATE_DIFFERENCE = 1e-9
"""A probability below this that was computed by subtraction has too few digits for a logarithm."""

# The accuracy that the manual states. A larger residual or estimated error gives an `AccuracyWarning`.

QBD_WARNING_LEVEL = 1e-10
FLUID_WARNING_LEVEL = 1e-9
INTEGRAL_WARNING_LEVEL = 1e-9
"""For an expectation, a transform or the total mass of a distribution."""
MULTICLASS_WARNING_LEVEL = 1e-8
INFINITE_SERVER_WARNING_LEVEL = 1e-8
GENERAL_WARNING_LEVEL = 1e-7
"""For queues with general times or batches, and for transform inversion."""
REJECTION_LEVEL = 1e-5
"""A larger residual or estimated error raises an exception."""
