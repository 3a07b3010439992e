"""Reading logs of arrival times and service times, in the formats in which people save them."""

from qbdlib.logs.reader import Log, read_log

__all__ = ["Log", "read_log"]
