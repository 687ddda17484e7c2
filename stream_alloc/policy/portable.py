"""`log` and `exp` that give the same bits on every machine.

IEEE 754 fixes the results of + − × ÷ and sqrt, but the C library's `log` and `exp` vary with its
version and the processor. Workers that disagreed in the last bit could decide differently.
"""

from math import floor, frexp, ldexp

_LOG_2 = 0.6931471805599453
_SQRT_HALF = 0.7071067811865476
_ORDERS = [float(order) for order in range(12, 0, -1)]


def log(x: float) -> float:
    """The natural logarithm of a positive number, to about 15 digits."""
    fraction, exponent = frexp(x)
    if fraction < _SQRT_HALF:
        fraction, exponent = 2 * fraction, exponent - 1
    ratio = (fraction - 1) / (fraction + 1)
    square = ratio * ratio
    series = 0.0
    for odd in range(21, 0, -2):  # 2 atanh(ratio)
        series = series * square + 2 / odd
    return exponent * _LOG_2 + ratio * series


def exp(x: float) -> float:
    """e to the power of x ≤ 700, to about 13 digits."""
    if x < -700:
        return 0.0
    exponent = floor(x / _LOG_2 + 0.5)
    rest = x - exponent * _LOG_2
    series = 1.0
    for order in _ORDERS:
        series = 1.0 + series * rest / order
    return ldexp(series, exponent)


def logbar(x: float) -> float:
    """The paper's max(log x, 1)."""
    return max(log(x), 1.0) if x > 1 else 1.0
