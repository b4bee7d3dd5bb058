"""Graphs and link traces. In every format, an arc from u to v means that v holds u's chunk."""
