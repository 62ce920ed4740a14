#!/bin/sh
# The image's entry point: `head`, `worker`, `mlflow`, or the arguments of an nnag command.
set -eu

# The password goes to the driver through libpq's variable, so no URL and no log holds it.
if [ -f /run/secrets/postgres_password ]; then
  PGPASSWORD=$(cat /run/secrets/postgres_password)
  export PGPASSWORD
fi

# Ray's object store holds the data and the checkpoints in flight. It gets nearly all of /dev/shm,
# whose pages are taken only as they are used, but at most half of the host's memory.
shared=$(($(df --output=avail -B1 /dev/shm | tail -n 1) * 9 / 10))
half=$(($(getconf _PHYS_PAGES) * $(getconf PAGE_SIZE) / 2))
object_store=$((shared < half ? shared : half))

case ${1:-} in
  head)
    exec ray start --block --head --port 6379 --dashboard-host 0.0.0.0 --num-cpus 0 \
      --object-store-memory "$object_store" --disable-usage-stats ;;
  worker)
    exec ray start --block --address head:6379 ${WORKER_CPUS:+--num-cpus "$WORKER_CPUS"} \
      --object-store-memory "$object_store" ;;
  mlflow)
    exec python -m tuning.tracking.web_server --host 0.0.0.0 --port 5000 \
      --workers "${MLFLOW_PROCESSES:-2}" --artifacts-destination /home/nnag/artifacts ;;
  *)
    exec nnag "$@" ;;
esac
