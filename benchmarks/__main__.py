"""`python -m benchmarks` prints the speed tables of docs/methods/performance.md; `--all`, the rest."""

import os
import subprocess
import sys

os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # before NumPy is imported

from benchmarks import boundaries, estimator, outages, powerflow, scaling

THE_REST = (
    "daemon --rate 30",
    "daemon --rate 60",
    "daemon --rate 2 --case case_ACTIVSg70k",
    "loading",
    "phasors",
    "cluster",
    "estimator_robustness",
    "breakers",
    "field",
    "areas",
    "powerflow_cases",
    "powerflow_robustness",
    "outages memory accuracy",
    "model_accuracy",
    "advice",
    "opf",
    "opf_pglib",
    "umbrella",
    "umbrella ac",
    "n2",
    "alarms",
    "soak",
)


def main(*options: str) -> int:
    if set(options) - {"--all"}:
        sys.exit(__doc__)
    estimator.main()
    powerflow.main()
    boundaries.main()
    outages.main("lightsim2grid", "pypowsybl")
    print()
    scaling.main()
    failed = False
    for command in THE_REST if options else ():
        print(f"\n## python -m benchmarks.{command}\n", flush=True)
        failed |= subprocess.call([sys.executable, "-m", *f"benchmarks.{command}".split()]) != 0
    return failed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
