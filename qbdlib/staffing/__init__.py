"""Staffing: the number of servers that meets a performance target, for a model or for a log of customers."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
