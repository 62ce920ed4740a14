"""PNG files for MLflow, drawn by Matplotlib: a run against its bounds, and the comparison."""
