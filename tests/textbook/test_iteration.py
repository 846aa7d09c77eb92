import numpy as np
import pytest

import pfjax as pf
from pfjax import textbook as tb
from tests.network_examples import Example


def test_the_linear_examples_of_the_notes():
    example = Example("notes_linear")
    a, y = example.inputs["A"], example.inputs["y"]
    jacobi, seidel = tb.jacobi(a, y), tb.gauss_seidel(a, y, example.inputs["x0"])
    assert jacobi.converged and seidel.converged
    example.check(x=tb.gauss_elimination(a, y).x, iterations=[jacobi.steps, seidel.steps])
    example.check(jacobi=jacobi.history.T, gauss_seidel=seidel.history.T)


def test_the_newton_example_of_the_notes():
    example = Example("notes_newton")
    found = tb.newton(lambda x: [x[0] + x[1] - 15, x[0] * x[1] - 50], example.inputs["x0"])
    assert found.converged
    example.check(iterates=found.history.T)


@pytest.mark.parametrize("method", [tb.jacobi, tb.gauss_seidel])
@pytest.mark.parametrize("scale", [1, 1e-14j])
def test_an_unknown_of_zero_does_not_stop_convergence(method, scale):
    found = method([[10, 5], [2, 9]], scale * np.array([10, 2]), [0, 3 * scale], tol=1e-6)
    assert found.converged
    np.testing.assert_allclose(found.x / scale, [1, 0], atol=1e-9)


def test_failure_is_reported():
    assert not tb.gauss_seidel([[5, 10], [9, 2]], [6, 3]).converged
    assert tb.jacobi([[10, 5], [2, 9]], [6, 3], max_steps=3).steps == 3
    singular = tb.newton(lambda x: x**2 + 1, 0.0)
    assert not singular.converged and singular.steps == 0
    with pytest.raises(pf.CaseError, match="Row 0 has a zero"):
        tb.jacobi([[0, 1], [1, 0]], [1, 1])
    with pytest.raises(pf.CaseError, match="1 equations for 2 unknowns"):
        tb.newton(lambda x: x.sum(), [1, 2])
