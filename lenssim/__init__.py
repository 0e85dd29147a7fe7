"""Monte Carlo validation of full-sky CMB lensing reconstruction (Okamoto & Hu 2003).

The names in `__all__` are the public interface; modules below this one are internal.
"""

import lazy_loader

# __init__.pyi lists the names. Each is imported on first use, so that `lenssim --help` loads no numerical library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
