"""Everything that a solution reports, from the root of the network's equations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pfjax.numerics.implicit import finite
from pfjax.numerics.newton import Root
from pfjax.powerflow.solution import PowerFlowStatus
from pfjax.sparse.pattern import Vector
from pfjax.threephase.generation import Machine, Unit
from pfjax.threephase.layout import branch_rows
from pfjax.threephase.limits import Binding
from pfjax.threephase.model import ThreePhaseGrid
from pfjax.threephase.naming import Naming
from pfjax.threephase.network import Network
from pfjax.threephase.phasors import magnitude, phasors
from pfjax.threephase.regulation import Positions
from pfjax.threephase.solution import Restart, ThreePhaseSolution


def solution_of(
    grid: ThreePhaseGrid, network: Network, root: Root, binding: Binding, settled: Array
) -> ThreePhaseSolution:
    """The solution, with NaN for the physical values if there is none."""
    ok, size = root.converged & settled, len(grid.nodes)
    loads, fed = network.groups.loads, network.fed
    sane = loads.parameters._replace(p=finite(loads.parameters.p), q=finite(loads.parameters.q))
    physical = _physical_values(grid, network.with_parameters("loads", sane), finite(root.x))
    cut_off = ~fed[loads.nodes[: len(grid.loads), 0]]
    physical["lost_load"] = jnp.where(cut_off, loads.parameters.p[: len(grid.loads)], 0).sum()
    islanded = jnp.any(~fed & (grid.nodes.phase <= 3) & ~grid.nodes.internal)
    status = jnp.select(
        [~root.converged, ~settled, islanded],
        [PowerFlowStatus.DIVERGED, PowerFlowStatus.UNSETTLED, PowerFlowStatus.ISLANDED],
        PowerFlowStatus.CONVERGED,
    )
    mismatch = jnp.where(network.held, 0, jnp.abs(jax.lax.stop_gradient(root.residual))).max(axis=1)
    scheduled = jnp.stack([loads.parameters.p, loads.parameters.q], axis=-1)
    return ThreePhaseSolution(
        **{name: jnp.where(ok, values, jnp.nan) for name, values in physical.items()},
        **Positions.of(grid)._asdict(),
        energised=fed,
        status=status,
        iterations=root.steps,
        mismatch=mismatch.max(),
        worst_node=mismatch[:size].argmax(),
        at_limit=binding,
        restart=Restart(root.x, scheduled),
        naming=Naming.of(grid),
    )


def _physical_values(grid: ThreePhaseGrid, network: Network, x: Vector) -> dict[str, Any]:
    v, size, groups = phasors(x), len(grid.nodes), network.groups
    nodes = groups.branches.nodes.reshape(-1, 2, groups.branches.nodes.shape[1] // 2)
    current = phasors(groups.branches.residuals(x)).reshape(nodes.shape)
    power = v[nodes] * current.conj()

    def of_table(values: Array, name: str, width: int) -> Array:
        return values[branch_rows(grid, name), :, :width]

    line_current = of_table(current, "lines", grid.lines.from_node.shape[1])
    sources = grid.sources
    source_power = -of_table(power, "sources", sources.node.shape[1])[:, 0]
    if sources.ideal.any():
        reaction = (v * phasors(network.residual(x)).conj())[sources.node]
        is_ideal = (sources.ideal & sources.in_service)[:, None] & (sources.node >= 0)
        source_power = jnp.where(is_ideal, reaction, source_power)
    drawn = (v[groups.loads.nodes] * phasors(groups.loads.residuals(x)).conj()).sum(axis=1)
    return {
        "v": v[:size],
        "line_current": line_current,
        "line_power": of_table(power, "lines", grid.lines.from_node.shape[1]),
        "loading": magnitude(line_current).max(axis=(1, 2)) / grid.lines.rating,
        "transformer_power": of_table(
            power, "transformers", grid.transformers.from_node.shape[1]
        ).sum(axis=1),
        "bank_power": of_table(power, "banks", 3),
        "source_power": source_power,
        "load_power": drawn[: len(grid.loads)],
        "generator_power": -drawn[len(grid.loads) :],
        "regulating_generator_power": network.each("regulating_generators", Unit.power, x),
        "machine_emf": v[groups.machines.nodes[:, 3]],
        "machine_power": network.each("machines", Machine.power, x, 3),
        "converter_emf": v[groups.converters.nodes[:, np.array([2, 3])]],
        "converter_power": network.each("converters", lambda own, x: own.flows(x).delivered, x, 2),
        "losses": power[: branch_rows(grid, "banks").stop].real.sum(),
    }
