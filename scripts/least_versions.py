"""Print a pip requirement for the least version of each dependency in pyproject.toml."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
print(" ".join(requirement.replace(">=", "==") for requirement in project["dependencies"]))
