"""The zeros and the null space of a loop, which decide whether its gain is finite.

The gain is infinite when some attack leaves no residual and still does harm. Such an attack lies
along a zero of ``Gr`` on the unit circle, or in its null space. If ``Gp`` vanishes along it too,
the zero is called shared, and is harmless.

``pencil`` finds where zeros may be, after ``staircase`` has removed those at infinity. ``local``
tests one point, with the Taylor terms of ``series``. ``deflation`` divides a shared zero out, and
``reduction`` keeps the way back. ``verdict`` puts these together.
"""
