# Gives the worker every GPU: GPU=1 make up WORKERS=1. It needs the NVIDIA Container Toolkit.
# One worker, since each would offer the same GPUs to Ray.
services:
  worker:
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
