"""Factor graphs for cooperative localization: where the nodes are, and how sure that is."""

import lazy_loader

# Names load on first use (the stub file lists them), so `fgraph --help` imports no JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
