"""What `load_results` returns. The commands `export` and `report` write their files through it."""

import os
from pathlib import Path

import pandas as pd

from tuning.publishing.exporter import Exporter
from tuning.publishing.formats import export_format, report_format
from tuning.results.export import trials_frame

FilePath = str | os.PathLike[str]


class StoredResults:
    """A sweep as it stood when it was loaded. `tuning.load_results` gives one."""

    def __init__(self, exporter: Exporter) -> None:
        self._exporter = exporter

    def __repr__(self) -> str:
        return f"<The results of {self.name!r}, which is {self.state}>"

    @property
    def name(self) -> str:
        """The sweep's name."""
        return self._exporter.results.status.name

    @property
    def state(self) -> str:
        """The sweep's state, as `nnag status` names it."""
        return str(self._exporter.results.status.state)

    @property
    def trials(self) -> pd.DataFrame:
        """A row for each trial, as `run_sweep` returns them."""
        return trials_frame(self._exporter.results)

    @property
    def comparison(self) -> dict[str, object]:
        """The ranking and the answer, as `nnag run --json` has them."""
        return self._exporter.comparison.as_json()

    def export(
        self,
        path: FilePath,
        *,
        format: str | None = None,
        curves: bool = False,
        task: str | None = None,
        method: str | None = None,
    ) -> dict[str, object]:
        """Write a file as `nnag export` does, and return what its `--json` prints."""
        file = Path(path)
        form = export_format(file, format, curves=curves, has_method=method is not None)
        self._exporter.require_replaceable(file, form)
        output = self._exporter.export(form, file, curves=curves, task=task, method=method)
        _write(file, output.content)
        told = {"notes": output.notes, "warnings": output.warnings} if output.notes else {}
        return {"file": str(file), **output.details, **told}

    def report(
        self,
        path: FilePath = "report.html",
        *,
        format: str | None = None,
        task: str | None = None,
        figures: FilePath | None = None,
        svg: bool = False,
    ) -> dict[str, object]:
        """Write the report as `nnag report` does, and return what its `--json` prints."""
        file, folder = Path(path), None if figures is None else Path(figures)
        form = report_format(file, format, folder, svg)
        endings = ["pdf", *(["svg"] if svg else [])] if folder else []
        content, by_name = self._exporter.report(form, task, endings)
        files = {folder / name: each for name, each in by_name.items()} if folder else {}
        for each in [*files.items(), (file, content)]:
            _write(*each)
        return {"file": str(file), **({"figures": list(map(str, files))} if folder else {})}


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
