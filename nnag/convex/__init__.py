"""Convex tasks, in float64 and with known minimisers, and running packs of trials on them."""
