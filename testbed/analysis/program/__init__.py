"""The cone program: how far an attack can push an output within every range and alarm."""

import lazy_loader

# Other folders import only the names in __init__.pyi, which load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
