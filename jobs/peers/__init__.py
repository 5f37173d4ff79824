"""What a skilled user would write without this package, on the same matrices.

A peer is stopped at the first iterate whose control is accurate enough. That spares it the margin
that any real stopping rule needs, and the time spent on measuring the error is not counted.
"""
