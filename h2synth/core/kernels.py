"""Loading the compiled twins of inner loops."""

import importlib
import os
from typing import Any


def load_kernel(module: str) -> Any:
    """Return None if the package was installed with no C compiler, or NumPy's loops are asked for."""
    try:
        return None if os.environ.get("H2SYNTH_NO_KERNEL") else importlib.import_module(module)
    except ImportError:
        return None
