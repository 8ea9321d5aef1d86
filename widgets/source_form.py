"""Choosing where the data, or a finished R fit, comes from."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb

from .explorer import labelled, offer, row, show
from .script import Script, call

YOURS, FILE, WORKSPACE = (
    "what you passed in",
    "a file (table or .rds fit)",
    "a fit in the R workspace",
)
BUNDLED = ("rats", "no2", "seizures", "marks", "synthetic_trial")


class SourceForm(ipywidgets.VBox):
    """Its :meth:`load` gives a script that defines ``data``, or ``naive``."""

    def __init__(self, given: Any) -> None:
        self._given = None if given is None else _given_script(given)
        choices = [*[YOURS] * (given is not None), *BUNDLED, FILE, WORKSPACE]
        self.source = labelled(ipywidgets.Dropdown, "Data", options=choices)
        self.upload = ipywidgets.FileUpload(description="Upload")
        self.path = labelled(ipywidgets.Text, "or a path", continuous_update=False)
        self.variable = labelled(ipywidgets.Dropdown, "R variable")
        self.cluster = labelled(ipywidgets.Text, "Cluster column", continuous_update=False)
        self.reload = ipywidgets.Button(description="Refresh")
        self.reading = {
            name: labelled(ipywidgets.Text, f"{name}=", continuous_update=False)
            for name in ("encoding", "delimiter", "decimal", "header", "name", "text", "missing")
        }
        settings = ipywidgets.Accordion(
            [row(*self.reading.values())], titles=["If a message asks for an option"]
        )
        # Jupyter drops a larger upload before it reaches Python, so it cannot be refused here.
        limit = ipywidgets.Label("Upload up to 10 MB. For up to 200 MB, type the file's path.")
        self._file = ipywidgets.VBox([row(self.upload, self.path), limit, settings])
        self._workspace = row(self.variable, self.reload)
        super().__init__([self.source, self._file, self._workspace, self.cluster])

    @property
    def controls(self) -> list[Any]:
        """Everything but the upload whose change calls for a new :meth:`load`."""
        return [
            self.source,
            self.path,
            self.variable,
            self.cluster,
            self.reload,
            *self.reading.values(),
        ]

    def load(self) -> Script | None:
        """Read the chosen source; None if a file is still to be chosen."""
        source = self.source.value
        show(self._file, source == FILE)
        show(self._workspace, source == WORKSPACE)
        show(self.cluster, source == WORKSPACE)
        if source == YOURS:
            return self._given
        if source == WORKSPACE:
            offer(self.variable, inb.r.call("workspace_fits"))
            if self.variable.value is None:
                raise inb.ArgumentError(
                    "The R workspace holds no fit. Make one in a %%R cell, then refresh."
                )
            return Script().run(
                "naive",
                call("inb.from_r", repr(self.variable.value), cluster=self.cluster.value or None),
            )
        if source != FILE:
            return Script().run("data", f"inb.datasets.{source}()")
        if self.path.value:
            return self._read(self.path.value, self.path.value, "")
        if not self.upload.value:
            return None
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / "upload.rds").write_bytes(self.upload.value[0]["content"])
            return self._read(
                str(copy), self.upload.value[0]["name"], "  # Put the file beside the notebook."
            )

    def _read(self, path: str, name: str, remark: str) -> Script:
        options: dict[str, Any] = {key: box.value for key, box in self.reading.items() if box.value}
        if options.get("header", "").isdecimal():
            options["header"] = int(options["header"])
        for key in {"text", "missing"} & set(options):
            options[key] = [item.strip() for item in options[key].split(",")]
        try:
            return Script().given(
                "data",
                inb.read_table(path, **options),
                call("inb.read_table", repr(name), **options) + remark,
            )
        except inb.DataError as error:
            if not (name.lower().endswith(".rds") and "inb.from_r" in str(error)):
                raise
        show(self.cluster, True)
        cluster = self.cluster.value or None
        return Script().given(
            "naive",
            inb.from_r(path, cluster=cluster),
            call("inb.from_r", repr(name), cluster=cluster) + remark,
        )


def _given_script(given: Any) -> Script:
    if not isinstance(given, pd.DataFrame | inb.Estimate):
        raise inb.ArgumentError(
            "Pass a DataFrame or a fit. Read files with inb.read_table, and R fits with inb.from_r."
        )
    return Script().users("data" if isinstance(given, pd.DataFrame) else "naive", given)
