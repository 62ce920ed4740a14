# Gives the worker every GPU: GPU=1 make up. It needs the NVIDIA Container Toolkit.
# One worker, since each would offer the same GPUs to Ray.
services:
  worker:
    environment:
      WORKER_CPUS: ${WORKER_CPUS:-} # empty for all of them, since each trial on a GPU takes one too
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
