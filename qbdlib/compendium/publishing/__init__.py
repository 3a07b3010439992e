"""Publishing executed notebooks as PDF and HTML.

A notebook is read as JupyterLab reads it: each cell's Markdown and outputs become HTML, piece by piece.
`reading` sanitizes that HTML into a `Document`, and `pdf` and `web` write it out. A step that cannot render
something records a warning on the `Cell` concerned, and continues.
"""
