"""What shows a sweep's results: the HTML report, the summary run, and the pictures in MLflow."""
