"""Workloads: a task as the service runs it on a worker."""
