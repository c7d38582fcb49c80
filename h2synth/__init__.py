"""Certified distributed H2 control of networks, from noisy data and partial models.

The names in ``__all__`` are the public interface. The modules that define them are not.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from h2synth._public import *  # noqa: F403
else:
    # The names are loaded at their first use, so that the command line can take Ctrl-C before that.
    def __getattr__(name):
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        public = importlib.import_module(f"{__name__}._public")
        globals().update({one: getattr(public, one) for one in (*public.__all__, "__all__")})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__():
        return __getattr__("__all__")
