"""Sorting by several columns."""

import numpy as np

from stream_tatsi.numerics.arrays import Array, Ints


def sort_order(first: Array, *tie_breakers: Array) -> Ints:
    """Return the stable order of rows by the first column, and then by each of the others.

    The result is that of `np.lexsort`, but a later column is only looked at where the earlier ones tie. That is several
    times as fast when the first column nearly settles the order.

    >>> sort_order(np.array([2, 1, 2, 2]), np.array([9, 9, 3, 9])).tolist()
    [1, 2, 0, 3]
    """
    order: Ints = first.argsort()
    ranked = first[order]
    ties_with_next = ranked[1:] == ranked[:-1]
    for column in (*tie_breakers, None):
        if not ties_with_next.any():
            break
        ties_with_previous = np.append(False, ties_with_next)
        tied = np.flatnonzero(ties_with_previous | np.append(ties_with_next, False))
        rows = order[tied]
        values = rows if column is None else column[rows]
        if (values == values[0]).all():
            continue
        groups = np.cumsum(~ties_with_previous[tied])
        order[tied] = rows[np.lexsort((values, groups))]
        if column is not None:
            ranked = column[order]
            ties_with_next &= ranked[1:] == ranked[:-1]
    return order
