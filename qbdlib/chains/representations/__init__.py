"""The forms in which a `QBD` can be given, and the solutions that it returns."""
