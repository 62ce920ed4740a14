# Start it with `make up`, or docker/stack.sh, which first generates the secrets.
x-node: &node
  image: nnag:local
  init: true
  restart: unless-stopped
x-check: &check
  interval: 3s
  timeout: 10s
  retries: 5
  start_period: 180s

services:
  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17.6}
    restart: unless-stopped
    environment:
      POSTGRES_USER: nnag
      POSTGRES_PASSWORD_FILE: /run/secrets/postgres_password
    secrets: [postgres_password]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      <<: *check
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, nnag]

  mlflow:
    <<: *node
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        PYTHON_IMAGE: ${PYTHON_IMAGE:-python:3.11.13-slim-bookworm}
        TORCH_INDEX_URL: ${TORCH_INDEX_URL:-}
    command: [mlflow]
    environment:
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg://nnag@postgres/nnag
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,localhost:${MLFLOW_PORT:-5000},127.0.0.1:${MLFLOW_PORT:-5000}
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_MODEL_CATALOG_URI: ""
      MLFLOW_PROCESSES: ${MLFLOW_PROCESSES:-2}
    secrets: [postgres_password]
    volumes: ["artifacts:/home/nnag/artifacts"]
    ports: ["127.0.0.1:${MLFLOW_PORT:-5000}:5000"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *check
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]

  head:
    <<: *node
    command: [head]
    shm_size: ${SHM_SIZE:-4gb}
    environment:
      RAY_AUTH_TOKEN_PATH: /run/secrets/ray_token
      NNAG_STORAGE: postgresql://nnag@postgres/nnag
      MLFLOW_TRACKING_URI: http://mlflow:5000
    secrets: [postgres_password, ray_token]
    volumes: ["workspace:/home/nnag/workspace"]
    ports: ["127.0.0.1:${RAY_PORT:-8265}:8265"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      <<: *check
      test:
        - CMD
        - python
        - -c
        - >-
          import urllib.request as r;
          token = open('/run/secrets/ray_token').read().strip();
          r.urlopen(r.Request('http://127.0.0.1:8265/api/version', headers={'Authorization': 'Bearer ' + token}))

  worker:
    <<: *node
    command: [worker]
    shm_size: ${SHM_SIZE:-4gb}
    environment:
      RAY_AUTH_TOKEN_PATH: /run/secrets/ray_token
      WORKER_CPUS: ${WORKER_CPUS:-2}
    secrets: [ray_token]
    depends_on:
      head: {condition: service_healthy}
    healthcheck:
      <<: *check
      test: [CMD-SHELL, "grep -qsx raylet /proc/[0-9]*/comm"]

  verifier:
    <<: *node
    command: [verify, --watch]
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
    depends_on:
      mlflow: {condition: service_healthy}

  cli:
    image: nnag:local
    profiles: [cli]
    environment:
      RAY_AUTH_TOKEN_PATH: /run/secrets/ray_token
      RAY_ADDRESS: http://head:8265
      MLFLOW_TRACKING_URI: http://mlflow:5000
      NNAG_WORKSPACE: /tmp/workspace
      HOME: /tmp
      USER: nnag
    secrets: [ray_token]

secrets:
  postgres_password: {file: "${NNAG_SECRETS:-./secrets}/postgres_password"}
  ray_token: {file: "${NNAG_SECRETS:-./secrets}/ray_token"}

volumes:
  database:
  artifacts:
  workspace:
