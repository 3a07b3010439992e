"""The C_k/C_m/1/N queue by product forms, after the chapter "A Summary of the Algorithm"."""

from qbdlib.papers.product_form.methods import exact, published_fit
from qbdlib.papers.product_form.model import Model, example

__all__ = ["Model", "exact", "example", "published_fit"]
