"""Proposing settings and pruning trials, with Optuna."""
