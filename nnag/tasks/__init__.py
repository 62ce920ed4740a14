"""Convex tasks, in float64, with known minimisers."""
