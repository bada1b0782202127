"""The DC model: lossless MW flows, and the linear programs on them. docs/dc-opf.md has the notation."""
