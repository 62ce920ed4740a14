#!/bin/sh
# The image's entry point: `head`, `worker`, `mlflow`, or the arguments of an nnag command.
set -eu

# The password goes to the driver through libpq's variable, so no URL and no log holds it.
if [ -f /run/secrets/postgres_password ]; then
  PGPASSWORD=$(cat /run/secrets/postgres_password)
  export PGPASSWORD
fi

case ${1:-} in
  head)
    exec ray start --block --head --port 6379 --dashboard-host 0.0.0.0 --num-cpus 0 \
      --disable-usage-stats ;;
  worker)
    exec ray start --block --address head:6379 --num-cpus "$WORKER_CPUS" ;;
  mlflow)
    exec mlflow server --host 0.0.0.0 --port 5000 --workers 2 \
      --artifacts-destination /home/nnag/artifacts ;;
  *)
    exec nnag "$@" ;;
esac
