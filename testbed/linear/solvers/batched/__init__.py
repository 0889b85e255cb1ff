"""The structure of a whole stack of loops at once, for those in which it is plain to see.

These are the tests of ``zeros/``, for null spaces and simple zeros only, and with a wide margin
on either side of each tolerance. A loop that falls within a margin is left to ``zeros/``. No
loop's result depends on the others in its stack.
"""
