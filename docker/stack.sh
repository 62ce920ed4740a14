#!/bin/sh
# The compose stack, with nothing installed but Docker.
#   stack.sh up            build, start, wait until healthy, and print the links
#   stack.sh nnag ARG...   run an nnag command against the stack, on the files in this folder
#   stack.sh ARG...        any compose command: down, ps, logs
set -eu
here=$(cd "$(dirname "$0")" && pwd)
export NNAG_SECRETS="${NNAG_SECRETS:-$here/secrets}"
mlflow=http://127.0.0.1:${MLFLOW_PORT:-5000}
ray=http://127.0.0.1:${RAY_PORT:-8265}

case $(echo "${GPU:-0}" | tr '[:upper:]' '[:lower:]') in
  0 | false | no | off) with_gpus='' workers=${WORKERS:-2} ;;
  1 | true | yes | on | all) with_gpus=yes workers=${WORKERS:-1} ;;
  *) echo "Error: GPU is $GPU. Set it to 1 for all of this machine's GPUs, or to 0 for none." >&2 && exit 2 ;;
esac

compose() {
  [ -z "$with_gpus" ] || set -- -f "$here/compose.gpu.yaml" "$@"
  set -- -p "${COMPOSE_PROJECT_NAME:-nnag}" -f "$here/compose.yaml" "$@"
  if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi
}

generate_secrets() {
  # The folder keeps other users out. The files must be readable by the containers' own users.
  mkdir -p "$NNAG_SECRETS" && chmod 700 "$NNAG_SECRETS"
  for name in postgres_password ray_token; do
    [ -s "$NNAG_SECRETS/$name" ] || od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$NNAG_SECRETS/$name"
    chmod 644 "$NNAG_SECRETS/$name"
  done
}

wait_until_healthy() {
  state='{{.Name}} {{if .State.Health}}{{.State.Health.Status}}{{else}}{{.State.Status}}{{end}}'
  for _ in $(seq 120); do
    # shellcheck disable=SC2046
    late=$(docker inspect -f "$state" $(compose ps -a -q) | grep -v ' healthy$\| running$') || return 0
    sleep 2
  done
  printf 'Error: these did not become healthy; see "%s logs".\n%s\n' "$0" "$late" >&2
  exit 1
}

if ! docker info >/dev/null 2>&1; then
  echo "Error: Docker does not answer. Install or start it, then try again." >&2
  exit 1
fi

case ${1:-} in
  up)
    if [ -n "$with_gpus" ] && [ "$workers" -gt 1 ]; then
      echo "Warning: each of the $workers workers offers the same GPUs, so trials will share them. Leave WORKERS unset." >&2
    fi
    generate_secrets
    compose build
    compose up -d --scale "worker=$workers"
    wait_until_healthy
    workspace=${NNAG_WORKSPACE:-.nnag}
    mkdir -p "$workspace"
    printf '{"address": "%s", "tracking_uri": "%s", "token_file": "%s"}\n' \
      "$ray" "$mlflow" "$NNAG_SECRETS/ray_token" >"$workspace/cluster.json"
    echo "MLflow: $mlflow"
    echo "Ray:    $ray (the token is in $NNAG_SECRETS/ray_token)"
    echo "Next:   nnag submit quickstart, or $0 nnag submit quickstart"
    ;;
  nnag)
    shift
    status=$(mktemp)
    trap 'rm -f "$status"' EXIT
    # The links are rewritten from the containers' names to the published ports.
    { compose run --rm -T --user "$(id -u):$(id -g)" -v "$PWD:/files" -w /files cli "$@" || echo $? >"$status"; } |
      sed -e "s|http://mlflow:5000|$mlflow|" -e "s|http://head:8265|$ray|"
    [ ! -s "$status" ] || exit "$(cat "$status")"
    ;;
  *)
    compose "$@"
    ;;
esac
