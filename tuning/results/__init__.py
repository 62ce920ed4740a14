"""A sweep's results, read from MLflow alone: verdicts, the comparison and exports."""
