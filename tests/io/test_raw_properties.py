"""Random RAW files: every revision and code gives one network, which ANDES solves alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pfjax import power_flow
from pfjax.io.psse.layouts import REVISIONS
from tests.io.balance import mismatch
from tests.io.random_raw import BASE, network, plain, written


def at_terminals(grid, v):
    """The power left over at the file's own buses, once every star point balances."""
    v = np.append(v, np.ones(len(grid.buses) - len(v)))
    is_star = grid.buses.vm_min == 0
    # A star point has no load, so the current left over there is linear in its voltage.
    first, second = (np.conj(mismatch(grid, u) / u) for u in (v, v + is_star))
    v = v - is_star * first / np.where(is_star, second - first, 1)
    return mismatch(grid, v)[~is_star]


@pytest.mark.parametrize("seed", range(4))
def test_every_revision_and_code_gives_the_same_network(load_text, seed):
    net, random = network(seed), np.random.default_rng(seed)
    v = random.uniform(0.9, 1.1, len(net.kv)) * np.exp(0.2j * random.normal(size=len(net.kv)))
    expected = at_terminals(load_text(written(plain(net), 33), "plain.raw"), v)
    for revision in REVISIONS:
        grid = load_text(written(net, revision, random), "coded.raw")
        assert_allclose(at_terminals(grid, v), expected, atol=1e-8, err_msg=str(revision))


@pytest.mark.parametrize("revision", [30, 33, 36])
def test_lines_read_in_bulk_equal_those_read_singly(load_text, assert_same_network, revision):
    random = np.random.default_rng(revision)
    text = written(network(revision), revision, random)
    expected = load_text(text.replace(", ", "\t"), "tabs.raw")
    ways = [(", ", ", "), (", ", " "), (", ", " ,  "), (", 0.0, 0.0,", ",,,"), ("\n", " / a, 'b\n")]
    lines = [line.replace(*ways[random.integers(5)]) for line in text.splitlines(keepends=True)]
    for spelling in (text, "".join(lines)):
        assert_same_network(load_text(spelling, "commas.raw"), expected)


@pytest.fixture(scope="module")
def andes_voltages(tmp_path_factory):
    """Solves a file with ANDES, which generates code for the few models that it needs."""
    andes, folder = pytest.importorskip("andes"), tmp_path_factory.mktemp("andes")

    def solve(text):
        (path := folder / "plain.raw").write_text(text)
        options = {"default_config": True, "no_output": True, "pycode_path": str(folder / "code")}
        system = andes.System(str(path), no_undill=True, **options)
        assert andes.io.parse(system)
        for name in ("Bus", "PQ", "PV", "Slack", "Shunt", "Line"):
            system.models[name].prepare(quick=True, pycode_path=options["pycode_path"])
        system.Line.Sn.v = [BASE] * system.Line.n  # it puts lines on 100 MVA, whatever SBASE is
        system.setup()
        system.PFlow.config.tol = 1e-10
        assert system.PFlow.run()
        return system.Bus.v.v * np.exp(1j * system.Bus.a.v)

    return solve


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "revision"), [(11, 30), (12, 33), (13, 34), (14, 36)])
def test_the_power_flow_is_that_of_andes(load_text, andes_voltages, seed, revision):
    net = network(seed)
    grid = load_text(written(net, revision, np.random.default_rng(seed)), "coded.raw")
    v = np.asarray(power_flow(grid).v)[: len(net.kv)]
    vm = dict(zip(net.kv, np.abs(v), strict=True))
    for unit in net.units:  # ANDES regulates no remote bus
        if unit.remote:
            assert_allclose(vm[unit.remote], unit.vm)
            unit.vm, unit.remote = vm[unit.bus], 0
    # ANDES adds 1e-8 to every impedance.
    assert_allclose(v, andes_voltages(written(plain(net), 33, vm=vm))[: len(v)], atol=1e-6)
