"""Sweeps as jobs on a Ray cluster: the submitter's side and the job's."""
