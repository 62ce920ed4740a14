"""Everything that is written to MLflow, and the connection to it."""

import os

# MLflow offers no other way to stay off the internet, or not to print two links for each run.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
