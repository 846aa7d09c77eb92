"""What `--distributed` asks of `jax.distributed`, which a mock stands in for."""

import os
from unittest import mock

import jax
import pytest

OPEN_MPI_5 = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "3", "SLURM_STEP_NODELIST": "n2"}


@pytest.fixture
def launch(run_pfjax, monkeypatch):
    def run(job):
        join = mock.Mock(side_effect=RuntimeError("a mock"))
        monkeypatch.setattr(jax.distributed, "initialize", join)
        with mock.patch.dict(os.environ, job, clear=True):
            status, _, error = run_pfjax("montecarlo", "case9", "--distributed")
        assert status == 2
        return join, error

    return run


@pytest.mark.parametrize(
    ("more", "address"),
    [
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, "127.0.0.1:"),
        ({"PMIX_NAMESPACE": "prterun-node-a-8123@1"}, "node-a:"),
        ({"JAX_COORDINATOR_ADDRESS": "first.invalid:7000"}, "first.invalid:7000"),
    ],
)
def test_open_mpi_5_is_joined(launch, more, address):
    given = launch(OPEN_MPI_5 | more)[0].call_args.kwargs
    assert given["coordinator_address"].startswith(address)
    assert (given["num_processes"], given["process_id"]) == (4, 3)


def test_a_job_with_no_address_gets_a_remedy(launch):
    join, error = launch(OPEN_MPI_5)
    assert not join.called
    assert "-x JAX_COORDINATOR_ADDRESS" in error
