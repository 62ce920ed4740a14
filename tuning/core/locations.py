"""Where a sweep's things are: the workspace, the store, MLflow and the Ray cluster."""

import hashlib
import json
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

from nnag.errors import InputError


@dataclass(frozen=True)
class Locations:
    """The workspace, and the services that a command uses. None means the embedded default."""

    workspace: Path
    storage: str | None = None
    tracking_uri: str | None = None
    address: str | None = None
    token_file: str | None = None

    @classmethod
    def resolve(
        cls,
        workspace: str | os.PathLike[str] | None = None,
        storage: str | None = None,
        tracking_uri: str | None = None,
        address: str | None = None,
    ) -> "Locations":
        """Take each location from its argument, or else from its environment variable."""
        folder = Path(workspace or os.environ.get("NNAG_WORKSPACE") or ".nnag").expanduser()
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The workspace {folder} is a file. Give --workspace a folder.")
        return cls(
            folder.resolve(),
            storage or os.environ.get("NNAG_STORAGE") or None,
            tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or None,
            address or os.environ.get("RAY_ADDRESS") or None,
        )

    @property
    def cifar10(self) -> Path:
        """The file in which the workspace keeps CIFAR-10. It may not exist yet."""
        return self.workspace / "data" / "cifar10.npz"

    @property
    def mlflow_uri(self) -> str:
        """The one that was given, or else that of the workspace's own database."""
        return self.tracking_uri or sqlite_uri(self.workspace / "mlflow.db")

    @property
    def artifacts(self) -> Path:
        """Where the workspace's own MLflow keeps the files of runs."""
        return self.workspace / "artifacts"

    def no_results(self) -> InputError:
        """The error for a command that needs the workspace's own MLflow before there is one."""
        if (self.workspace / "sweeps.db").exists():
            return InputError(
                f"There are no results in the MLflow of {self.workspace} yet. If a sweep has just "
                "started, wait a few seconds. If it has stopped, run it again to log its trials."
            )
        return InputError(
            f"There are no results in {self.workspace}. Run a sweep first, or give --workspace or "
            "--tracking-uri."
        )

    @property
    def job_address(self) -> str | None:
        """The address, if it is that of Ray's Jobs API and not of a cluster to drive from here."""
        return self.address if self.address and re.match("https?://", self.address) else None

    @property
    def mlflow_server(self) -> str | None:
        """MLflow's address for a browser, without any login."""
        uri = self.tracking_uri or ""
        return re.sub(r"://.*@", "://", uri).rstrip("/") if re.match("https?://", uri) else None

    def log_file(self, name: str) -> Path:
        """Where a driver that runs from this workspace writes the sweep's log."""
        return self.workspace / "logs" / f"{_file_name(name)}.log"

    @property
    def all_outputs(self) -> Path:
        """Where the workspace keeps the files that users' scripts write."""
        return self.workspace / "trials"

    def outputs(self, name: str) -> Path:
        """The same for one sweep."""
        return self.all_outputs / _file_name(name)

    def with_default_cluster(self) -> "Locations":
        """Filled in from cluster.json, which `make up` writes."""
        return self._filled_from(self.workspace / "cluster.json")

    def of_sweep(self, name: str) -> "Locations":
        """Filled in with where this workspace last ran or sent the sweep."""
        note = self._note(name)
        return self._filled_from(note) if note.exists() else self.with_default_cluster()

    def of_all_sweeps(self) -> list["Locations"]:
        """Every set of locations that this workspace knows, each once, for listing sweeps."""
        notes = sorted((self.workspace / "places").glob("*.json"))
        known = [self, self.with_default_cluster(), *map(self._filled_from, notes)]
        return list(dict.fromkeys(known))

    def remember(self, name: str) -> None:
        """Note where the sweep is now, so that later commands on it need no flags."""
        file = self._note(name)
        known = {key: getattr(self, key) for key in _REMEMBERED}
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(mode=0o600)  # an address may hold a password
        file.write_text(json.dumps(known))

    def knows(self, name: str) -> bool:
        """Tell whether this workspace has run or sent a sweep of that name."""
        return self._note(name).exists()

    def _note(self, name: str) -> Path:
        return self.workspace / "places" / f"{_file_name(name)}.json"

    def _filled_from(self, file: Path) -> "Locations":
        if not file.exists() or not file.stat().st_size:  # a full disk can leave it empty
            return self
        try:
            known = json.loads(file.read_text())
            if self.address not in (None, known["address"]):
                return self
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{file} is damaged. Delete it, and give --address.") from None
        return replace(self, **{key: getattr(self, key) or known.get(key) for key in _REMEMBERED})


_REMEMBERED = ("address", "storage", "tracking_uri", "token_file")


def sqlite_uri(file: Path) -> str:
    """For MLflow."""
    return f"sqlite:///{quote(str(file))}" if re.search("[?%#]", str(file)) else f"sqlite:///{file}"


def _file_name(name: str) -> str:
    if re.fullmatch(r"[a-z0-9][a-z0-9_+-]*", name):
        return name
    return re.sub(r"\W", "-", name)[:40] + "." + hashlib.sha256(name.encode()).hexdigest()[:8]
