"""Theorem 5.1 and its relatives: hypotheses, bounds, and verdicts on a trace."""
