import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from pfjax.io.matlab import ScriptError, evaluate, tokens

A = "x = [1 2 3; 4 5 6; 7 8 9];"
SCRIPTS = {
    "x = [1 -2]": [[1, -2]],
    "x = [1 - 2]": [[-1]],
    "x = [1-2, 3 +4]": [[-1, 3, 4]],
    "x = [10 20 30 40 1 - 2\n10 20 30 40 1-2]": [[10, 20, 30, 40, -1]] * 2,
    "x = [(1 -2) (3)]": [[-1, 3]],
    "a = 2; x = [a (1) a' -a]": [[2, 1, 2, -2]],
    "x = [2330*.91 50/4 12/sqrt(4)]": [[2120.3, 12.5, 6]],
    "x = [1. .5 1e3 1.E-2 1d2 -Inf]": [[1, 0.5, 1000, 0.01, 100, -np.inf]],
    "x = [1, 2,\n3, 4,]": [[1, 2], [3, 4]],
    "x = [100 200 ... ] text\n 300; 400 500 600]": [[100, 200, 300], [400, 500, 600]],
    "x = [1000 2000 3000 4000 % it's ]\n% 5 6 7 8;\n1 2 3 4]": [[1e3, 2e3, 3e3, 4e3], [1, 2, 3, 4]],
    "x = [1\n%{\n2\n%{\n3\n%}\n4\n%}\n5]": [[1], [5]],
    "%{ not a block\nx = 1": [[1]],
    "t = '50% it''s ]'; x = 2": [[2]],
    "x = [-2^2, 2^-1, 2^3^2, 2^-1^2, 8/2/2, 1+2*3, 2*-3]": [[-4, 0.5, 64, 0.25, 2, 7, -6]],
    "x = 1./[2 4].^2": [[0.25, 0.0625]],
    "x = [1:3, 9:-4:1, 3:1]": [[1, 2, 3, 9, 5, 1]],
    "x = ones(2, 1) * [3 4] + zeros(1, 2)": [[3, 4], [3, 4]],
    "x = sin(acos(0.8))": [[0.6]],
    "x = [1 2]'": [[1], [2]],
    A + "x = x(end, [1 end - 1])": [[7, 8]],
    A + "x = [size(x, 1) length(x(:)) sum(x) sum(x(1, :))]": [[3, 9, 12, 15, 18, 6]],
    A + "x(:, [1 2]) = x(:, [2 1]); x = x(1, :)": [[2, 1, 3]],
    A + "x(x(:, 1) > 1 & x(:, 1) ~= 7, :) = 0; x = x(:, 1)'": [[1, 0, 7]],
    A + "k = find(isinf(1 ./ (x(:, 1) - 4))); x = x(k, :)": [[4, 5, 6]],
    A + "x([1 3], :) = []; x(:, 2) = []": [[4, 6]],
    "x = [1 2]; x(end + 1, :) = [3; 4]; x(1, 4) = 5": [[1, 2, 0, 5], [3, 4, 0, 0]],
    "x = []; x(end + 1, :) = [3 4]; x = [x; 5 6]": [[3, 4], [5, 6]],
    "a.t = [1 2]; b = a; b.t(1) = 9; x = a.t": [[1, 2]],
    "x = 1; if 0, x = missing(3); elseif x == 1, x = 2; else x = 3; end": [[2]],
    "x = 1; if [1 0]\n x = 2;\nend": [[1]],
}


def run(script):
    return evaluate(script, {}).variables


@pytest.mark.parametrize("script", SCRIPTS)
def test_script(script):
    np.testing.assert_allclose(run(script)["x"], np.array(SCRIPTS[script], float), strict=True)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_octave_gives_the_expected_values(tmp_path):
    lines = [f"clear -x r\n{script};\nr.x{n} = x;" for n, script in enumerate(SCRIPTS)]
    (tmp_path / "scripts.m").write_text("\n".join([*lines, "save -v6 r.mat -struct r\n"]))
    subprocess.run(["octave", "--quiet", "scripts.m"], cwd=tmp_path, check=True)
    results = scipy.io.loadmat(tmp_path / "r.mat")
    for n, expected in enumerate(SCRIPTS.values()):
        np.testing.assert_allclose(results[f"x{n}"], np.array(expected, float), strict=True)


def test_return_and_further_functions_end_the_script():
    assert run("function x = f()\nx = 1;\nif x, return; end\nx = 2;\nend")["x"] == 1
    assert run("function x = f\nx = 1;\nfunction y = g\nfor anything")["x"] == 1


def test_cell_arrays_keep_their_text():
    cells = run("x = {\n'a % b';\n'O''Neil';\n\"c\"\n}; x(4) = {7}")["x"]
    assert cells.tolist() == [["a % b"], ["O'Neil"], ["c"], [7]]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("for k = 1:3\nend", "`for` is not evaluated"),
        ("disp('hello')", "`disp` is not a statement"),
        ("x = loadcase('case9')", "`loadcase` is not defined"),
        ("x = @sin", "character '@'"),
        ("x = −1", "Retype"),
        ("x = 'open", "no closing"),
        ("%{\nx = 1", "never ends"),
        ("if 1", "`end` of the `if`"),
        ("x = [1 2", "table opened on line 2"),
        ("x = [1000,,2000,3000,4000]", "expected a value"),
        ("x = [1000 2000 3000 1.2.3]", "found 0.3"),
        ("x = [1 2 3; 4 5; 6 7 8]", "has 2 entries, but others have 3"),
        ("x = 1 + 'a'", "a number is needed"),
        ("x = sqrt(-1)", "complex"),
        ("x = (-8)^(1/3)", "complex"),
        ("x = [1 2; 3 4] * [1 2; 3 4]", r"matrix \* is not"),
        ("x = [1 2] + [1 2 3]", "1x2 and 1x3"),
        (A + "y = x(4, 1)", "no row 4"),
        (A + "x(0, 1) = 1", "0 is not a subscript"),
        (A + "x(:, 1) = [1 2]", "do not fit"),
        (A + "x(1, 1) = []", "whole rows"),
        ("y(1, 1) = 1", "not a table"),
        ("x = 1:1e12", "array of over"),
        ("x = zeros(1e300, 0)", "array of over"),
        ("x = 1; x(1e7, 1e7) = 1", "array of over"),
        ("x = (1:1e5)' + (1:1e5)", "array of over"),
        ("x = 1;" + "x = [x x];" * 40, "array of over"),
        ("x = zeros(1000, 1000);" + "y = x + 1;" * 200, "computes over"),
        ("x = " + "(" * 500, "nests over"),
        ("x = " + "-" * 500, "nests over"),
        ("if 1, " * 500, "nests over"),
        ("x.a = 1;" + "x.a = x;" * 100, "nest over"),
    ],
    ids=lambda text: text[:30],
)
def test_refusal_gives_the_line(script, message):
    with pytest.raises(ScriptError, match=message) as caught:
        run("% a comment\n" + script)
    assert caught.value.line == 2


def test_tokens_are_limited(monkeypatch):
    monkeypatch.setattr(tokens, "MAX_TOKENS", 100)
    with pytest.raises(ScriptError, match="over 100 tokens"):
        run("x = 1;" * 100)


def test_a_long_sum_is_not_nesting():
    assert run("x = 0" + " + 1" * 3000)["x"] == 3000


def test_rows_keep_their_lines_around_an_expression_in_a_long_table():
    rows = [f"{n} -{n}.25; % row ] {n}" for n in range(9000)]
    rows[4000] = "2*2000 -4000.25"
    workspace = evaluate("x = [\n" + "\n\n".join(rows) + "\n];", {})
    n = np.arange(9000)
    np.testing.assert_array_equal(workspace.variables["x"], np.column_stack([n, -n - 0.25]))
    np.testing.assert_array_equal(workspace.lines["x",], 2 + 2 * n)


DECIMAL = r"[-+]?([0-9]{1,10}\.?[0-9]{0,10}|\.[0-9]{1,18})(e-?[0-9]{1,2})?"


@settings(derandomize=True, deadline=None, database=None, max_examples=25)
@given(st.lists(st.from_regex(DECIMAL, fullmatch=True), min_size=8, max_size=20))
def test_the_fast_path_rounds_as_python_does(words):
    assert run(f"x = [{'  '.join(words)}]")["x"].tolist() == [[float(word) for word in words]]
