"""Fast compressed-sensing reconstruction of multi-coil MRI on CPUs.

>>> image = fastsb.reconstruct(kspace).image  # doctest: +SKIP
"""

import lazy_loader

from fastsb import _migrations

# The names in __init__.pyi are imported on first use, so that `fastsb --help` waits for neither NumPy nor Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_migrations.register_moved_classes()
