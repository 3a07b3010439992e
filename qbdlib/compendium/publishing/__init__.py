"""Executed notebooks on paper and on the web.

A notebook is read as JupyterLab reads it: each cell's Markdown and outputs become HTML, piece by piece.
`reading` rebuilds that HTML from a few harmless tags, as a `Document`, and `pdf` and `web` write it out.
Every step reports what it cannot show to the `Cell` concerned, and carries on.
"""
