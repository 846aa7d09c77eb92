"""Eigenvalues of a linearised system. The solvers run on the host."""
