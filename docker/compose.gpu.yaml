# Gives the worker every card: GPU=1 make up WORKERS=1. It needs the NVIDIA Container Toolkit.
# One worker, since each would offer the same cards to Ray.
services:
  worker:
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
