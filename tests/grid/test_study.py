"""A study warns once of what would change its answer, and knows its file by name."""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfjax as pf
from pfjax.grid import Origin
from pfjax.grid.origin import Omission, Topic
from tests import public_api

GRID = pf.load("case9")


def warned(study, *arguments, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        study(*arguments, **options)
    assert all(each.filename == __file__ for each in said)
    return [str(each.message) for each in said]


def test_only_the_studies_that_an_omission_matters_to_warn_of_it():
    topics = Topic.DISPATCH, Topic.RATINGS | Topic.OUTAGES, Topic.REACTIVE_LIMITS
    omissions = tuple(map(Omission, ("Costs.", "Ratings.", "Curves."), topics))
    grid = GRID.replace(origin=Origin("winter", omissions=omissions))
    assert warned(pf.power_flow, grid, q_limits=False) == []
    assert warned(pf.power_flow, grid=grid, q_limits=True) == ["winter: Curves."]
    assert warned(pf.contingency_analysis, grid, q_limits=True) == [
        "winter: Ratings.",
        "winter: Curves.",
    ]


def test_two_files_of_a_network_stack_and_keep_their_names(tmp_path):
    for name, scale in (("winter", 1.1), ("summer", 0.8)):
        pf.save(GRID.with_loads(p=scale * GRID.loads.p), tmp_path / f"{name}.m")
    grids = [pf.load(tmp_path / f"{name}.m") for name in ("winter", "summer")]
    flows = [pf.power_flow(grid) for grid in grids]
    assert "of winter" in str(flows[0]) and "of summer" in str(flows[1])
    batch = jax.vmap(pf.power_flow)(jax.tree.map(lambda *values: jnp.stack(values), *grids))
    np.testing.assert_allclose(batch.losses, [flow.losses for flow in flows], atol=1e-8)
    assert "winter" not in str(batch)


def test_a_generator_without_a_cost_is_told_to_the_optimal_power_flow_alone(tmp_path):
    pf.save(GRID, tmp_path / "tables")
    costs = tmp_path / "tables" / "costs.csv"
    costs.write_bytes(b"".join(costs.read_bytes().splitlines(keepends=True)[:-1]))
    grid = pf.load(tmp_path / "tables")
    assert warned(pf.power_flow, grid) == []
    with pytest.warns(pf.CaseWarning, match="generator 3, so it runs free"):
        pf.optimal_power_flow(grid, dc=True)


def test_our_own_tables_keep_the_omissions(tmp_path):
    omissions = (Omission("Reserves are left out.", Topic.DISPATCH | Topic.ADEQUACY),)
    pf.save(GRID.replace(origin=Origin(omissions=omissions)), tmp_path / "tables")
    assert pf.load(tmp_path / "tables").origin.omissions == omissions
    pf.save(GRID, tmp_path / "tables")
    assert pf.load(tmp_path / "tables").origin.omissions == ()


def test_every_function_from_a_grid_to_a_result_is_a_study():
    members = [member for _, _, found in public_api.modules() for member in found.values()]
    results = {
        kind.__name__ for kind in members if inspect.isclass(kind) and public_api.is_result(kind)
    }

    def gives_result(function):
        signature = inspect.signature(function)
        kind = getattr(signature.return_annotation, "__name__", signature.return_annotation)
        return next(iter(signature.parameters), "") == "grid" and kind in results

    studies = [each for each in members if inspect.isfunction(each) and gives_result(each)]
    assert len(studies) > 25
    assert [each.__name__ for each in studies if not hasattr(each, "topics")] == []
