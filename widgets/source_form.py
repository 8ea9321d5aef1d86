"""Choosing where the data, or a finished R fit, comes from."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ipywidgets
import pandas as pd

import indirect_nb as inb
from indirect_nb.core.frames import VARIABLE_LABELS, in_pandas
from indirect_nb.core.printing import html_table

from .controls import as_html, folded, labelled, menu, offer, row, show
from .script import Script, call

YOURS, FILE, WORKSPACE = (
    "what you passed in",
    "a file (table or .rds fit)",
    "a fit in the R workspace",
)
READING = "encoding", "delimiter", "decimal", "header", "name", "text", "missing"
BUNDLED = (
    *("rats", "nhanes", "nhefs", "no2", "seizures", "marks", "endometrial"),
    *("synthetic_trial", "politeness"),
)


class SourceForm(ipywidgets.VBox):
    """Its :meth:`load` gives a script that defines ``data``, or ``naive``."""

    def __init__(self, given: object, examples: Sequence[str] = BUNDLED, fits: bool = True) -> None:
        self._given = None if given is None else given_script(given)
        choices = [*[YOURS] * (given is not None), *examples, FILE, *[WORKSPACE] * fits]
        self.source = menu("Data", choices, {} if fits else {FILE: "a file"})
        self.upload = ipywidgets.FileUpload(description="Upload")
        self.path = labelled(ipywidgets.Text, "or a path", continuous_update=False)
        self.variable = labelled(ipywidgets.Dropdown, "R variable")
        self.cluster = labelled(ipywidgets.Text, "Cluster column", continuous_update=False)
        self.reload = ipywidgets.Button(description="Read again")
        self.reading = {
            name: labelled(ipywidgets.Text, f"{name}=", continuous_update=False) for name in READING
        }
        settings = folded("If a message asks for an option", row(*self.reading.values()))
        self.preview, self.name = ipywidgets.HTML(), ""
        # Jupyter drops a larger upload before it reaches Python, so it cannot be refused here.
        limit = ipywidgets.Label("Upload up to 10 MB. For up to 200 MB, type the file's path.")
        self._file = ipywidgets.VBox([self.path, limit, settings])
        self._uploaded: tuple[str, bytes] | None = None
        self._read_at: object = None
        self.path.on_msg(self._entered)
        super().__init__(
            [
                row(self.source, self.upload, self.reload),
                self._file,
                self.variable,
                self.cluster,
                self.preview,
            ]
        )

    @property
    def controls(self) -> list[ipywidgets.Widget]:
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
        self.preview.value, self.name = "", self.source.value
        script = self._script()
        if script is not None and "data" in script.variables:
            self.preview.value = _preview(self.name, script["data"])
        return script

    def use_upload(self) -> None:
        """Make a new upload the source, with no reading options left from another file."""
        # ipywidgets 7 keeps uploads in a dict by name.
        held = self.upload.value
        name, upload = (
            next(iter(held.items())) if isinstance(held, dict) else (held[0]["name"], held[0])
        )
        self._uploaded = name, bytes(upload["content"])
        # Only an empty control hears of a second file of the same name.
        self.upload.set_trait("value", type(held)())
        self.source.value = FILE
        for box in (self.path, *self.reading.values()):
            box.value = ""

    def _stamp(self) -> object:
        path = Path(self.path.value).expanduser()
        return path, os.path.isfile(path) and (path.stat().st_mtime_ns, path.stat().st_size)

    def _entered(self, _: object, content: dict[str, Any], __: object) -> None:
        """Enter on the same path reads the file again, if it has changed."""
        same = (
            isinstance(self._read_at, tuple)
            and self._read_at[0] == Path(self.path.value).expanduser()
        )
        if content.get("event") == "submit" and same and self._stamp() != self._read_at:
            self.reload.click()

    def _script(self) -> Script | None:
        source = self.source.value
        show(self._file, source == FILE)
        show(self.variable, source == WORKSPACE)
        show(self.reload, source == WORKSPACE or (source == FILE and bool(self.path.value)))
        show(self.cluster, source == WORKSPACE)
        if source == YOURS:
            return self._given
        if source == WORKSPACE:
            offer(self.variable, inb.r.call("workspace_fits"))
            if self.variable.value is None:
                raise inb.ArgumentError(
                    'The R workspace holds no fit. Make one in a %%R cell, then press "Read again".'
                )
            return Script().run(
                "naive",
                call("inb.from_r", repr(self.variable.value), cluster=self.cluster.value or None),
            )
        if source != FILE:
            return Script().run("data", f"inb.datasets.{source}()")
        if self.path.value:
            self._read_at = self._stamp()
            return self._read(self.path.value, self.path.value, "")
        if self._uploaded is None:
            return None
        name, content = self._uploaded
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder) / "upload.rds").write_bytes(content)
            return self._read(str(copy), name, "  # Put the file beside the notebook.")

    def _read(self, path: str, name: str, remark: str) -> Script:
        self.name = Path(name).name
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


def _preview(name: str, data: pd.DataFrame) -> str:
    """The size, the first rows, and each column's type and gaps."""
    labels = data.attrs.get(VARIABLE_LABELS, {})
    facts = {
        "type": [_kind(values) for _, values in data.items()],
        "missing": data.isna().sum().tolist(),
        **({"label": [labels.get(name, "")[:24] for name in data]} if labels else {}),
        **{
            str(k + 1): list(map(_cell, cells))
            for k, cells in enumerate(data.head(3).itertuples(False))
        },
    }
    table = html_table(pd.DataFrame(list(facts.values()), list(facts), data.columns))
    title = as_html(f"{name}: {len(data):,} rows, {data.shape[1]} columns", "strong")
    css = "overflow-x: auto; font-size: 90%; line-height: 1.2; white-space: nowrap"
    return f'{title}<div style="{css}">{table}</div>'


def _cell(value: object) -> str:
    if pd.isna(value) is True:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)[:20]


def _kind(values: pd.Series) -> str:
    count = values.nunique()
    word = {"i": "number", "u": "number", "f": "number", "b": "logical", "M": "date"}.get(
        values.dtype.kind, "text"
    )
    return f"{word} ({count})" if count <= 12 else word


def given_script(given: object) -> Script:
    """The lines that name what the user passed in, as ``data`` or ``naive``."""
    if isinstance(table := in_pandas(given), pd.DataFrame):
        script = Script().users("data", given)
        if table is not given:
            script = script.given("data", table, "data.to_pandas()")
        plain = all(isinstance(name, str) for name in table)
        return script if plain else script.run("data", "data.rename(columns=str)")
    if isinstance(given, str | os.PathLike):
        raise inb.ArgumentError(
            "Pass a DataFrame or a fit. Read files with inb.read_table, and R fits with inb.from_r."
        )
    script = Script().users("naive", given)
    return (
        script if isinstance(given, inb.Estimate) else script.run("naive", "inb.as_estimate(naive)")
    )
