"""Loads the explorers in a checkout, where they lie beside the package and not inside it.

In an installed package the folder of the same name takes precedence, and this file is unused.
"""

import importlib.util
import sys
from pathlib import Path

_spec = importlib.util.spec_from_file_location(
    __name__, Path(__file__).parent.parent / "widgets" / "__init__.py"
)
assert _spec is not None and _spec.loader is not None
sys.modules[__name__] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules[__name__])
