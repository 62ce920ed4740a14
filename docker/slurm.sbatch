#!/bin/bash
# Runs one sweep on a Ray cluster that lasts as long as the allocation:
#   sbatch docker/slurm.sbatch SWEEP [--set KEY=VALUE ...]
# Activate nnag's environment first, and set NNAG_STORAGE and MLFLOW_TRACKING_URI: the embedded
# SQLite files are not safe on a network file system. A sweep that is not done at the time limit
# pauses and requeues itself, up to NNAG_REQUEUES times. The same command again also resumes.
#SBATCH --job-name=nnag
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --gpus-per-node=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
: "${NNAG_STORAGE:?set it to postgresql://…}" "${MLFLOW_TRACKING_URI:?set it to the MLflow server}"
: "${1:?give a sweep, as in: sbatch docker/slurm.sbatch quickstart}" "${NNAG_REQUEUES:=10}"

RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 PYTHONUNBUFFERED=1
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0 # or Ray holds the nodes for 30 s after the end
# Without this file in its home folder, a Ray head asks cloud metadata addresses where it is.
[[ -e ~/ray_bootstrap_config.yaml ]] || echo '{}' >~/ray_bootstrap_config.yaml

# --- When to pause. Slurm's own --signal comes up to a minute early, and in a short job never.
end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$SLURM_JOB_ID" --format '%A %e' |
  awk -v job="$SLURM_JOB_ID" '$1 == job { print $2 }') # in an array, the others are listed too
[[ $end =~ ^[0-9]+$ ]] || end=$(date -d '1 year' +%s) # there is no time limit
margin=$(((end - $(date +%s)) / 4))
margin=$((margin > 300 ? 300 : margin < 30 ? 30 : margin))
pause_at=$((end - margin))      # no trial starts, and networks stop after their epoch
cancel_at=$((end - margin / 2)) # what still runs then is left for the next allocation

# --- Ray. Left alone, it would claim the whole node and not just the allocation.
cpus=${SLURM_CPUS_PER_TASK:-1}
unset SLURM_GPUS SLURM_GPUS_PER_NODE # or each step below would ask for what the whole job did

# Prints how many GPUs the job has on the node $1. SLURM_GPUS_ON_NODE is only the first node's.
gpus_on() {
  local names resources
  scontrol --details show job "$SLURM_JOB_ID" |
    awk -v job="JobId=$SLURM_JOB_ID" '/^JobId=/ { ours = $1 == job } ours' |
    sed -n 's/^ *Nodes=\([^ ]*\) .* GRES=\(.*\)/\1 \2/p' |
    while read -r names resources; do # such as: node[1-2] gpu:a100:2(IDX:0-1)
      if scontrol show hostnames "$names" | grep -Fx "$1" >/dev/null; then echo "$resources"; fi
    done |
    sed 's/([^)]*)//g' | tr , '\n' | awk -F: '$1 == "gpu" { count += $NF } END { print count + 0 }'
}

# Prints the address of the node $1, as the node $2 sees it. Many see themselves as 127.0.1.1.
address_of() {
  local name
  name=$(scontrol show node "$1" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
  srun --overlap --nodes=1 --ntasks=1 --gres=none -w "$2" getent ahostsv4 "$name" |
    awk 'NR == 1 { print $1 }'
}

# Starts Ray on the node $1, with further options. Its output goes to a file of its own.
start_ray() {
  local gpus megabytes object_store step ray
  gpus=$(gpus_on "$1")
  step=(srun --quiet --overlap --nodes=1 --ntasks=1 --cpus-per-task="$cpus" -w "$1")
  if ((gpus)); then step+=(--gpus="$gpus"); else step+=(--gres=none); fi
  ray=(ray start --block --num-cpus "$cpus" --num-gpus "$gpus"
    --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)
  megabytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus + ${SLURM_MEM_PER_GPU:-0} * gpus))}
  if ((megabytes)); then
    object_store=$((megabytes * 2 ** 20 * 3 / 10)) # Ray's usual share
    ray+=(--object-store-memory "$object_store" --memory $((megabytes * 2 ** 20 - object_store)))
  fi
  "${step[@]}" "${ray[@]}" "${@:2}" >"$logs/$1.log" 2>&1 &
}

# Waits until Ray is up on the node $1, whose srun has the process id $2.
await_ray() {
  local deadline=$((SECONDS + 300))
  until grep -qs "Ray runtime started" "$logs/$1.log"; do
    if ! kill -0 "$2" 2>/dev/null || ((SECONDS > deadline)); then
      echo "Error: Ray did not start on $1. $logs/$1.log says why." >&2
      return 1
    fi
    sleep 1
  done
}

logs=${NNAG_WORKSPACE:-.nnag}/logs/slurm-$SLURM_JOB_ID/${SLURM_RESTART_COUNT:-0}
rm -rf "$logs" && mkdir -p "$logs"
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
head=$(address_of "${nodes[0]}" "${nodes[-1]}")
port=$((20000 + SLURM_JOB_ID % 10000)) # jobs that share a node must not share ports
start_ray "${nodes[0]}" --node-ip-address "$head" --head --port "$port" --include-dashboard=false \
  --ray-client-server-port $((port + 10000)) --temp-dir "/tmp/nnag-ray-$SLURM_JOB_ID"
await_ray "${nodes[0]}" $! || exit 1
for name in "${nodes[@]:1}"; do
  start_ray "$name" --node-ip-address "$(address_of "$name" "${nodes[0]}")" --address "$head:$port"
  await_ray "$name" $! & # the sweep starts meanwhile, and can do without the node
done

# --- The sweep. It runs in the background, so that signals to this script can be passed on.
left=$((cancel_at - $(date +%s)))
timeout --foreground --preserve-status $((left > 1 ? left : 1)) \
  nnag run --set resources.wait=5m "$@" --address "$head:$port" --until "$(date -d "@$pause_at" +%FT%T%z)" &
driver=$!
trap 'kill -INT "$driver"' INT
trap 'kill -TERM "$driver"; cancelled=1' TERM
code=0
while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
wait "$driver" || code=$?

# 130 and 143 are a driver that was told to stop, which is no failure.
((code == 0 || code == 130 || code == 143)) || exit "$code"
if [[ -n ${cancelled:-} ]] || (($(date +%s) < pause_at)); then exit 0; fi
case $(nnag status "$@" --json) in
  *'"state": "finished"'* | *'"message": "Stopped on request'*) exit 0 ;;
esac
if ((${SLURM_RESTART_COUNT:-0} < NNAG_REQUEUES)); then
  echo "The time limit is near. The job goes back into the queue, and the sweep will resume."
  scontrol requeue "$SLURM_JOB_ID" && exit 0
fi
echo "The time limit is near, and the job is not requeued. Submit it again to resume the sweep."
