"""A sampled study as a process of its own: python worker.py RESULT [options]."""

import argparse
import os
import signal

import jax
import numpy as np

import pfjax as pf
from pfjax.stochastic import Outcome, Stop, run_samples
from pfjax.stochastic.runner.checkpoint import Checkpoint


def sample(shift, key, index):
    z = shift + jax.random.normal(key, (2,))
    weight = (shift**2 / 2 - shift * z).sum()
    return Outcome({"z": z, "tail": z.sum() > 3}, index % 97 == 0, weight)


def study(**options):
    stop = Stop(0.03, ("tail",))
    usual = {"samples": 50_000, "seed": 7, "quantiles": ["z"], "keep": ["z"], "stop": stop}
    return run_samples(sample, np.array([1.0, 0.5]), **usual | options)


def kill_after(saves):
    """Die as a scheduler's victim does, with no chance to tidy up."""
    save, count = Checkpoint.save, iter(range(1, saves + 1))

    def save_then_die(self, state):
        save(self, state)
        if next(count) == saves:
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.save = save_then_die


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("result")
    parser.add_argument("--checkpoint")
    for name in "chunk", "devices", "kill-after", "port", "rank":
        parser.add_argument(f"--{name}", type=int)
    given = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", given.devices or 1)
    if given.port:
        address = f"127.0.0.1:{given.port}"
        jax.distributed.initialize(
            address,
            2,
            given.rank,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    if given.kill_after:
        kill_after(given.kill_after)
    try:
        result = study(chunk=given.chunk, checkpoint=given.checkpoint, checkpoint_every_s=0)
    except pf.CaseError as error:
        raise SystemExit(str(error)) from None
    np.savez(given.result, *jax.tree.leaves(result), devices=jax.device_count())
