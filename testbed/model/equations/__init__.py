"""A process that is given by its nonlinear equations."""
