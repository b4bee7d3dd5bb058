"""How work runs: compiled kernels, deadlines, progress and optional packages."""
