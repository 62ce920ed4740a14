"""MLflow's web app, whose first page also runs `defaults.js`.

MLflow keeps the choice of side bar, the assistant's panel and the table's columns in the browser.
It has no setting for them on the server.
"""

import json
from importlib.resources import files

import mlflow
from mlflow.server.fastapi_app import app

from tuning.tracking.internals import put_script_on_first_page

__all__ = ["app"]

# Where another release keeps a view is not known, so there the link opens as a shared view.
_KNOWS_VIEWS = mlflow.__version__.startswith("3.18.")

_script = files("tuning.tracking").joinpath("defaults.js").read_text(encoding="utf-8")
put_script_on_first_page(f"{{ const knowsViews = {json.dumps(_KNOWS_VIEWS)};\n{_script}}}")
