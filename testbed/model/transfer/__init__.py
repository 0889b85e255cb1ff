"""Transfer functions and other libraries' systems, in state-space form."""
