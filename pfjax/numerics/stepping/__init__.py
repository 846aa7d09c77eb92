"""Differential-algebraic equations, stepped inside diffrax."""
