"""The classical network and matrix methods, written to be read and to show their steps.

No study uses this package. Nodes are positions from 0, and `GROUND` is the reference node.
Equation numbers are those of Wang, Song and Irving, *Modern Power Systems Analysis*.
"""

from pfjax.grid.admittance import admittance_matrix
from pfjax.grid.equivalents import long_line, star_impedances, with_three_winding
from pfjax.grid.impedance import impedance_columns, kron_reduce, pair_impedance
from pfjax.textbook.admittance import (
    add_branch,
    add_node,
    branch_stamp,
    per_unit_ratio,
    transformer_pi,
)
from pfjax.textbook.circuits import (
    GROUND,
    fundamental_loops,
    incidence_matrix,
    loop_analysis,
    nodal_admittance,
    norton_source,
)
from pfjax.textbook.elimination import FactorTable, factor_table, gauss_elimination
from pfjax.textbook.impedance import add_impedance, build_impedance
from pfjax.textbook.iteration import gauss_seidel, jacobi, newton
from pfjax.textbook.structure import factorisation_path, fill_ins, node_fill, path_table
from pfjax.textbook.tinney import Tinney, tinney_order

__all__ = [
    "GROUND",
    "FactorTable",
    "Tinney",
    "add_branch",
    "add_impedance",
    "add_node",
    "admittance_matrix",
    "branch_stamp",
    "build_impedance",
    "factor_table",
    "factorisation_path",
    "fill_ins",
    "fundamental_loops",
    "gauss_elimination",
    "gauss_seidel",
    "impedance_columns",
    "incidence_matrix",
    "jacobi",
    "kron_reduce",
    "long_line",
    "loop_analysis",
    "newton",
    "nodal_admittance",
    "node_fill",
    "norton_source",
    "pair_impedance",
    "path_table",
    "per_unit_ratio",
    "star_impedances",
    "tinney_order",
    "transformer_pi",
    "with_three_winding",
]
