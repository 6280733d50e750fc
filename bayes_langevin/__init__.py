"""Drift and diffusion of a Langevin equation from a time series, with error bars that hold.

The method is that of D. Kleinhans, Phys. Rev. E 85, 026705 (2012). Everything outside `__all__`
is private. Names load on first use, so that importing the package is instant.
"""

import lazy_loader

from bayes_langevin._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
