"""Record the installed release: ``python -m released.record COMMIT``, from the tests folder."""

import json
import sys
import warnings
from pathlib import Path

from released.analyses import ANALYSES, numbers
from released.interface import interface

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {name: numbers(analysis()) for name, analysis in ANALYSES.items()}
    sections = []
    for title, entries in (("interface", interface()), ("results", results)):
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        sections.append(f'"{title}": {{\n{lines}\n}}')
    Path(__file__).with_name(f"{sys.argv[1]}.json").write_text("{" + ",\n".join(sections) + "}\n")
