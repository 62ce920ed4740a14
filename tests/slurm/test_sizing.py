"""What the template asks of Ray. Scripts stand in for Slurm, to give it any allocation."""

import itertools
import os
import subprocess

import pytest

from tests.support import ROOT

JOBS = """JobId=8 ArrayJobId=7
     Nodes=a CPU_IDs=4-7 Mem=0 GRES=gpu:4(IDX:4-7)
JobId=7 ArrayJobId=7
   JOB_GRES=gpu:3
     Nodes=a CPU_IDs=0-3 Mem=0 GRES=gpu:a100:1(IDX:0),gpu:1g.5gb:1(IDX:1,3),nic:1
     Nodes=b CPU_IDs=0-3 Mem=0 GRES=gpu:1(IDX:0)
     Nodes=c CPU_IDs=0-3 Mem=0 GRES=
"""
STAND_INS = {
    "squeue": "echo 7 NONE",
    "scontrol": f'case $2 in hostnames) echo "$3" | tr , "\\n";; show) echo "{JOBS}";; '
    '*) echo "NodeName=a NodeAddr=a-fast Arch=x86_64";; esac',
    "srun": 'case "$*" in *"getent ahostsv4 a-fast") echo "127.0.0.5 STREAM";; '
    '*) echo "$* Ray runtime started"; sleep 2;; esac',
    "nnag": "until [ -s .nnag/logs/slurm-7/0/c.log ]; do sleep 0.1; done",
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
        "SLURM_JOB_NODELIST": "a,b,c",
        "SLURM_CPUS_PER_TASK": "4",
        "SLURM_GPUS_ON_NODE": "2",
    }
    command = ["bash", ROOT / "docker/slurm.sbatch", "quickstart"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    logs = (tmp_path / f".nnag/logs/slurm-7/0/{node}.log" for node in "abc")
    asked = [dict(itertools.pairwise(log.read_text().split())) for log in logs]
    assert [each["--num-gpus"] for each in asked] == ["2", "1", "0"]
    assert (asked[0]["--num-cpus"], asked[0]["--node-ip-address"]) == ("4", "127.0.0.5")
    assert asked[0].get("--object-store-memory") == (object_store and str(object_store))
