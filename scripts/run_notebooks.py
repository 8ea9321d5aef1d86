"""Run notebooks: ``run_notebooks.py [--save] NOTEBOOK ...``. With --save, store their outputs."""

import re
import sys
from pathlib import Path
from typing import Any

import nbformat
from nbclient import NotebookClient

WIDGET = "application/vnd.jupyter.widget-view+json"


def portable(outputs: list[Any]) -> list[Any]:
    """Outputs without live widgets, which a static page cannot show, or local paths."""
    for output in outputs:
        if output.output_type == "stream":
            output.text = re.sub(r"(?m)^\S+\.py:\d+: (.*\n)(  .*\n)?", r"\1", output.text)
    # rpy2's magic remarks on empty R libraries, by their paths.
    return [o for o in outputs if WIDGET not in o.get("data", {}) and "no packages" not in str(o)]


def main(arguments: list[str]) -> None:
    """Run each notebook in its own folder; any error ends the run."""
    for path in (Path(argument) for argument in arguments if argument != "--save"):
        notebook = nbformat.read(path, as_version=4)
        options = {
            "record_timing": False,
            "store_widget_state": False,
            "timeout": 300,
            "coalesce_streams": True,
        }
        NotebookClient(notebook, resources={"metadata": {"path": path.parent}}, **options).execute()
        if "--save" in arguments:
            for cell in notebook.cells:
                if cell.cell_type == "code":
                    cell.outputs = portable(cell.outputs)
            nbformat.write(notebook, path)
        print("ran", path.name)


if __name__ == "__main__":
    main(sys.argv[1:])
