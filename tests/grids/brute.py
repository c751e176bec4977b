"""Models written out from their definitions, and summed over every array."""

import numpy as np

from rarejax import grids


def arrays(rows, cols, alphabet=2):
    codes = np.arange(alphabet ** (rows * cols))[:, None]
    return (codes // alphabet ** np.arange(rows * cols) % alphabet).reshape(-1, rows, cols)


def runs_are_within(x, d, k):
    def line_is_valid(line):
        runs = [len(run) for run in "".join(map(str, line)).split("1")]
        return max(runs) <= k and min(runs[1:-1], default=d) >= d

    return np.array([all(map(line_is_valid, [*a, *a.T])) for a in x])


def has_no_isolated_bit(x, edges=True):
    padded = np.pad(x, ((0, 0), (1, 1), (1, 1)), constant_values=2)
    around = [padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:]]
    agrees = np.any(x == np.array(around), axis=0)
    return np.all(agrees if edges else agrees[:, 1:-1, 1:-1], axis=(1, 2))


def weights_are_within(x, rows, columns):
    lines = (x.sum(2), rows), (x.sum(1), columns)
    return np.all([np.all((w >= low) & (w <= high), 1) for w, (low, high) in lines], axis=0)


def field_of(x, log_field):
    return np.take_along_axis(log_field[None], x[..., None], -1).sum((1, 2, 3))


def lopsided(rows, cols, alphabet):
    """A model with no symmetry, whose tables differ from place to place; and its log f."""
    random, x = np.random.default_rng(0), arrays(rows, cols, alphabet)
    bent = random.normal(0, 0.5, (rows, cols, *[alphabet] * 3))
    pair, field = (
        random.uniform(0.5, 2, (alphabet, alphabet)),
        random.normal(0, 0.5, bent.shape[:3]),
    )
    pair[1, -1] = 0
    factors = [
        grids.Factor([(1, 0), (0, 1), (1, 1)], log_table=bent),
        grids.Factor([(1, 0), (0, 0)], pair),
    ]
    with np.errstate(divide="ignore"):
        logs = field_of(x, field) + np.log(pair[x[:, 1:], x[:, :-1]]).sum((1, 2))
    for i, j in np.ndindex(rows - 1, cols - 1):
        logs += bent[i + 1, j, x[:, i + 1, j], x[:, i, j + 1], x[:, i + 1, j + 1]]
    return grids.Grid(rows, cols, factors, log_field=field), logs
