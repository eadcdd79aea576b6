"""Numbers as the summary and the diagrams print them."""

import math


def points(x: float) -> str:
    """Format a number of points with two digits, and no more than two decimals."""
    if x >= 9.95 or x < 0.005:
        return f"{x:.0f}"
    return f"{x:.1f}" if x >= 0.095 else f"{x:.2f}"


def at_most(x: float) -> str:
    """Format an upper bound in points, rounded up so that "below" stays true."""
    steps = 1 if x > 9.9 else 10 if x > 0.09 else 100
    return points(max(math.ceil(x * steps), 1) / steps)


def at_least(x: float) -> str:
    steps = 1 if x >= 10 else 10 if x >= 0.1 else 100
    return points(math.floor(x * steps) / steps)


def size(x: float) -> str:
    """Format an error in points, so that one that is not 0 is never printed as 0."""
    return "under 0.01" if 0 < x < 0.005 else points(x)


def percent(share: float, more_digits: int = 0) -> str:
    """Format a share with two digits of its distance from the nearer of 0% and 100%."""
    nearer = 100 * min(share, 1 - share)
    decimals = 0 if nearer <= 0 else min(max(1 - math.floor(math.log10(nearer)), 0), 4)
    return f"{100 * share:.{decimals + more_digits}f}%"


def percents(a: float, b: float) -> tuple[str, str]:
    """Format two shares with enough digits to show their difference."""
    found = ((percent(a, more), percent(b, more)) for more in range(8))
    return next(
        (x for x in found if float(x[0][:-1]) != float(x[1][:-1])), (percent(a), percent(b))
    )


def count(x: float) -> str:
    return f"{x:.2g}" if 0.01 <= x < 9.95 and abs(x - round(x)) > 1e-6 else f"{x:,.0f}"
