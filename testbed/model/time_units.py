"""Converting a file's times to a scenario's unit of time."""

_SECONDS = {
    name: seconds
    for names, seconds in (
        ("us µs μs", 1e-6),
        ("ms msec millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
    )
    for name in names.split()
}


def time_factor(given: str, wanted: str) -> float:
    """How many of the unit ``wanted`` make one of ``given``. It is 1 unless both are known.

    Examples
    --------
    >>> time_factor("h", "min"), time_factor("", "min")
    (60.0, 1.0)
    """
    first, second = (_SECONDS.get(unit.lower()) for unit in (given, wanted))
    return first / second if first and second else 1.0
