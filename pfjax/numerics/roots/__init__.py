"""Equations and their roots: assembly, Newton-Raphson and implicit derivatives."""
