"""Uses each extra once, in an installation that has nothing else."""

import json
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures" / "faults"


def gridmargin(*arguments):
    command = [Path(sys.executable).with_name("gridmargin"), *arguments, "--json"]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=300).stdout)


def use_cgmes():
    import pypowsybl

    pypowsybl.network.create_four_substations_node_breaker_network().save("four.xiidm.zst", "XIIDM")
    for model in (FIXTURES / "cgmes_one_set", "four.xiidm.zst"):
        assert gridmargin("powerflow", model)["status"] == "converged"


def use_cluster():
    from distributed import LocalCluster

    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, **on_loopback) as cluster:
        gridmargin("study", "n2", FIXTURES / "dcline.m", "--scheduler", cluster.scheduler_address)
        # The study would also succeed on local processes.
        assert cluster.scheduler.n_tasks > 0


def use_mumps():
    from gridmargin.kernel import mumps, native

    assert mumps.available()
    solver = mumps.MumpsLDL(native.Pattern(1, np.zeros(0, np.int64), np.zeros(0, np.int64)))
    assert solver.factor(np.diag([2.0, -4.0, 1.0, 1.0])[None]) == 1
    assert np.allclose(solver.solve(np.ones((1, 4))), [0.5, -0.25, 1, 1])


if __name__ == "__main__":
    for use, package in ((use_cgmes, "pypowsybl"), (use_cluster, "distributed"), (use_mumps, "pymumps")):
        use()
        print(f"{package} {version(package)} works")
