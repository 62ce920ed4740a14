"""What the template asks of Ray. Scripts stand in for Slurm, to give it any allocation."""

import itertools
import os
import subprocess

import pytest

from tests.support import ROOT

STAND_INS = {
    "squeue": "echo 7 NONE",
    "scontrol": '[ "$2" = hostnames ] && echo a || echo "NodeName=a NodeAddr=a-fast Arch=x86_64"',
    "srun": 'case "$*" in *"getent ahostsv4 a-fast") echo "127.0.0.5 STREAM";; '
    '*) echo "$* Ray runtime started"; sleep 2;; esac',
    "nnag": "true",
}


@pytest.mark.parametrize(
    ("allocation", "object_store"),
    [
        ({"SLURM_MEM_PER_NODE": "10240"}, 3 * 2**30),
        ({"SLURM_MEM_PER_CPU": "2560"}, 3 * 2**30),
        ({"SLURM_MEM_PER_GPU": "5120"}, 3 * 2**30),
        ({"SLURM_MEM_PER_NODE": "0"}, None),  # all that the node has
    ],
)
def test_ray_gets_the_allocation_and_the_nodes_address(tmp_path, allocation, object_store):
    for name, script in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = allocation | {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "HOME": str(tmp_path),
        "NNAG_STORAGE": "unused",
        "MLFLOW_TRACKING_URI": "unused",
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NODELIST": "a",
        "SLURM_CPUS_PER_TASK": "4",
        "SLURM_GPUS_ON_NODE": "2",
    }
    command = ["bash", ROOT / "docker/slurm.sbatch", "quickstart"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    words = (tmp_path / ".nnag/logs/slurm-7/0/a.log").read_text().split()
    asked = dict(itertools.pairwise(words))
    assert (asked["--num-cpus"], asked["--num-gpus"]) == ("4", "2")
    assert asked["--node-ip-address"] == "127.0.0.5"
    assert asked.get("--object-store-memory") == (object_store and str(object_store))
