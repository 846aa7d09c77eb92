import contextlib
import gc
import os
from pathlib import Path

import jaxlib
import pytest
from hypothesis import HealthCheck, settings

from pfjax.backend import native, platform
from pfjax.backend.compiling import forget_programs
from pfjax.cli import main

# Tests spend their time compiling, and these cut it to a fifth. XLA aborts on an unknown flag.
QUICK_COMPILE = "--xla_backend_optimization_level=0"
if jaxlib.__version__.startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
# Stored programs would hide a fault of tracing, and a test's patches.
os.environ.setdefault("PFJAX_CACHE", "")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program maps memory, and Linux ends a process at 65,530 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        forget_programs()
        gc.collect()


@pytest.fixture(params=["native", "portable"])
def layer(request):
    """Runs a test on the C++ kernels, and again in pure JAX."""
    with platform.portable() if request.param == "portable" else contextlib.nullcontext():
        if platform.layer().layer != request.param:
            pytest.skip(platform.layer().reason)
        yield request.param


@pytest.fixture(scope="session")
def public_data():
    """The folder of third parties' sample files, which the repository does not hold."""
    if not (folder := os.environ.get("PFJAX_TEST_DATA")):
        pytest.skip("set PFJAX_TEST_DATA to the folder of public sample files")
    return Path(folder)


@pytest.fixture(params=native.INSTRUCTION_SETS)
def instruction_set(request):
    """Runs a test on each build of the kernels that this CPU can execute."""
    if not platform.is_native():
        pytest.skip(platform.layer().reason)
    try:
        if native.configure(request.param, threads=2).instruction_set != request.param:
            pytest.skip(f"this CPU has no {request.param}")
        yield request.param
    finally:
        native.configure()


@pytest.fixture
def run_pfjax(capsys, monkeypatch):
    """Runs the command in this process. Returns its status, output and error text."""
    monkeypatch.setenv("PFJAX_CACHE", "")
    monkeypatch.setenv("PFJAX_DEBUG", "1")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run
