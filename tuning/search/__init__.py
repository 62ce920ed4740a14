"""Proposing settings with Optuna, and pruning trials."""

import optuna

optuna.logging.set_verbosity(optuna.logging.ERROR)  # it would log each study and each trial
