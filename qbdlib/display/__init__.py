"""Figures, transition diagrams and notebook output. The package takes plain data, and imports no model."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
