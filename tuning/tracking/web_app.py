"""The web app that `mlflow server` has chosen, whose first page also runs `defaults.js`.

MLflow keeps the choice of side bar, the assistant's panel and the table's columns in the browser.
It has no setting for them on the server.
"""

import json
import os
from importlib.resources import files

import mlflow
from uvicorn.importer import import_from_string

from tuning.tracking.internals import CHOSEN_APP, put_script_on_first_page

# Where another release keeps a view is not known, so there the link opens as a shared view.
_KNOWS_VIEWS = mlflow.__version__.startswith("3.18.")

_script = files("tuning.tracking").joinpath("defaults.js").read_text(encoding="utf-8")
put_script_on_first_page(f"{{ const knowsViews = {json.dumps(_KNOWS_VIEWS)};\n{_script}}}")

# Last, so that an app which guards the first page guards ours. It may be a factory of an app.
app = import_from_string(os.environ[CHOSEN_APP])
