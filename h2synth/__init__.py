"""Certified distributed H2 control of networks, from noisy data and partial models.

The names in ``__all__`` are the public interface. The modules that define them are not.
"""

import lazy_loader

# The names are loaded at their first use, so that the command line can take Ctrl-C before that.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
