"""`python -m tuning.tracking.web_server` is `mlflow server`, with nnag's defaults for a browser."""

from pathlib import Path

from mlflow.cli import server

from tuning.tracking.internals import serve_through

if __name__ == "__main__":
    serve_through("tuning.tracking.web_app:app", Path(__file__).parents[2])
    server()
