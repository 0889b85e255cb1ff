"""A better detector, with what it gains and what it makes worse."""
