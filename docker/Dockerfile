# One image for the head, the workers, MLflow, the verifier and the command line.
# Ray's nodes must match to Python's patch version, so the base is pinned to one.
ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm
FROM ${PYTHON_IMAGE}
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /build

# One of PyTorch's own indexes: for CPUs, to leave out several GB of CUDA, or for an older CUDA.
ARG TORCH_INDEX_URL=
COPY pyproject.toml constraints.txt ./
RUN python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" >requirements.txt \
 && if [ -n "$TORCH_INDEX_URL" ]; then \
      sed -i -E '/^(cuda-|nvidia-|triton)/d' constraints.txt; \
      pip install --no-deps -c constraints.txt --index-url "$TORCH_INDEX_URL" torch torchvision; \
    fi \
 && pip install -c constraints.txt -r requirements.txt hatchling

COPY . .
RUN pip install --no-deps --no-build-isolation . \
 && install -m 755 docker/start.sh /usr/local/bin/start \
 && useradd --create-home --uid 1000 nnag \
 && install -d -o nnag /home/nnag/workspace /home/nnag/artifacts \
 # Without this file, a Ray head asks cloud metadata addresses where it is.
 && echo '{}' >/home/nnag/ray_bootstrap_config.yaml

USER nnag
WORKDIR /home/nnag
ENV NNAG_WORKSPACE=/home/nnag/workspace NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1 \
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
ENTRYPOINT ["start"]
