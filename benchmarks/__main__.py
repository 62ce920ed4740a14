import argparse
import os
import platform
import time

from benchmarks import (
    cluster,
    confidence,
    limits,
    loading,
    many_tasks,
    optimizers,
    overall,
    packs,
    scale,
    scripts,
    start_up,
    steps,
    throughput,
    training,
    verifier,
)
from benchmarks.measuring import Row
from benchmarks.search import regret, width
from tuning.cli.printing import table

PARTS = (
    "throughput",
    "cluster",
    "start-up",
    "steps",
    "training",
    "packs",
    "optimizers",
    "scripts",
    "scale",
    "tasks",
    "loading",
    "limits",
    "quality",
    "width",
    "confidence",
    "overall",
    "verifier",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all by default"
    )
    parser.add_argument("--trials", type=int, default=256, help="for each throughput run")
    parser.add_argument(
        "--slow-peer-trials",
        type=int,
        help="fewer trials for the peer's three slow runs, which take over an hour at 256",
    )
    parser.add_argument("--sweeps", type=int, default=confidence.SWEEPS, help="for confidence")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)!r}")
    measurements = {
        "throughput": lambda: throughput.measure(arguments.trials, arguments.slow_peer_trials),
        "cluster": cluster.measure,
        "start-up": start_up.measure,
        "steps": steps.measure,
        "training": training.measure,
        "packs": packs.measure,
        "optimizers": optimizers.measure,
        "scripts": scripts.measure,
        "scale": scale.measure,
        "tasks": many_tasks.measure,
        "loading": loading.measure,
        "limits": limits.measure,
        "quality": regret.measure,
        "width": width.measure,
        "confidence": lambda: confidence.measure(arguments.sweeps),
        "overall": overall.measure,
        "verifier": verifier.measure,
    }
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for part in arguments.parts or PARTS:
        began = time.monotonic()
        rows: list[Row] = list(measurements[part]())
        print(
            f"\n{part} ({(time.monotonic() - began) / 60:.1f} min)",
            *table([["what", "measured", "result", "target", ""], *(row.cells() for row in rows)]),
            sep="\n",
            flush=True,
        )


main()
