"""What can go wrong. An unbounded gain is a result, and so is none of these."""


class InputError(ValueError):
    """A scenario, file or option is wrong. The message says where, what, and what to do."""


class UnstableLoopError(InputError):
    """The loop is unstable without any attack, so it has no gain."""


class NumericalError(ArithmeticError):
    """A computation could not reach its accuracy, so it gives no number."""
