"""The problem that every analysis starts from: these loops, under these limits."""

import lazy_loader

# Other folders import only the names in __init__.pyi, which load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
