"""`nnag doctor`: check that the nodes, their GPUs, the store and MLflow can run a sweep."""
