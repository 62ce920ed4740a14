#!/bin/bash
# Runs one sweep on a Ray cluster that lasts as long as the allocation:
#   sbatch docker/slurm.sbatch SWEEP [--set KEY=VALUE ...]
# Activate nnag's environment first, and set NNAG_STORAGE and MLFLOW_TRACKING_URI: the embedded
# SQLite files are not safe on a network file system. The same command again resumes.
#SBATCH --job-name=nnag
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --time=04:00:00
#SBATCH --signal=B:INT@300
set -euo pipefail
: "${NNAG_STORAGE:?set it to postgresql://…}" "${MLFLOW_TRACKING_URI:?set it to the MLflow server}"

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000)) # jobs that share a node must not share ports
address=${nodes[0]}:$port
# Left alone, Ray would claim the whole node and not just the allocation.
node=(--block --num-cpus "$SLURM_CPUS_PER_TASK" --num-gpus "${SLURM_GPUS_ON_NODE:-0}"
  --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)

# Without this file in its home folder, a Ray head asks cloud metadata addresses where it is.
[[ -e ~/ray_bootstrap_config.yaml ]] || echo '{}' >~/ray_bootstrap_config.yaml
srun --nodes=1 --ntasks=1 -w "${nodes[0]}" ray start "${node[@]}" --head --port "$port" \
  --include-dashboard=false --ray-client-server-port "$((port + 10000))" &
for _ in {1..60}; do
  ray health-check --address "$address" 2>/dev/null && break
  sleep 2
done
for name in "${nodes[@]:1}"; do
  srun --nodes=1 --ntasks=1 -w "$name" ray start "${node[@]}" --address "$address" &
done

# With exec, Slurm's signal five minutes before the end reaches the driver, which drains.
exec nnag run "$@" --address "$address" --set resources.wait=5m
