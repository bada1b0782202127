"""The DC model: lossless MW flows, and the linear programs on them.

docs/methods/dc-opf.md has the notation.
"""
