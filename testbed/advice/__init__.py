"""Changes to a design, judged by the harm and the verdict that they leave."""

import lazy_loader

# Other folders import only the names in __init__.pyi, which load on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
