# One image for the head, the workers, MLflow, the verifier and the command line.
# Ray's nodes must match to Python's patch version, so the base is pinned to one.
ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm

# Each slow layer below copies only the list that it needs, and so outlasts other edits.
FROM ${PYTHON_IMAGE} AS lists
COPY pyproject.toml constraints.txt /
RUN python -c "import tomllib; print(*tomllib.load(open('/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" >/requirements.txt \
 && grep -E '^(torch==|torchvision==|triton==|cuda-|nvidia-)' /constraints.txt >/torch.txt

FROM ${PYTHON_IMAGE}
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /build

# torch.compile needs a C++ compiler. On a GPU even plain torch needs one for C, since it gives
# some products to Triton, which compiles its link to the driver.
RUN apt-get update \
 && apt-get install -y --no-install-recommends g++ libc6-dev \
 && rm -rf /var/lib/apt/lists/*

# One of PyTorch's own indexes: for CPUs, to leave out several GB of CUDA, or for an older CUDA.
ARG TORCH_INDEX_URL=
COPY --from=lists /torch.txt ./
RUN if [ -n "$TORCH_INDEX_URL" ]; then \
      pip install --no-deps -c torch.txt --index-url "$TORCH_INDEX_URL" torch torchvision; \
    else \
      pip install -c torch.txt torch; \
    fi

COPY --from=lists /requirements.txt /constraints.txt ./
RUN if [ -n "$TORCH_INDEX_URL" ]; then sed -i -E '/^(cuda-|nvidia-|triton)/d' constraints.txt; fi \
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
# GKE mounts the GPU's driver under /usr/local/nvidia, and leaves it to the image to look there.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64:/usr/local/nvidia/lib PATH=$PATH:/usr/local/nvidia/bin \
    NNAG_WORKSPACE=/home/nnag/workspace NUMBA_CACHE_DIR=/tmp/numba PYTHONUNBUFFERED=1 \
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
ENTRYPOINT ["start"]
