"""The paper's estimator written out in NumPy, with nothing shared with the library."""

import itertools

import numpy as np


def lasso_by_enumeration(x, y, penalty):
    """The minimiser of |y - x b|^2 + penalty |b|_1, by trying every pattern of signs."""
    if penalty == 0:
        return np.linalg.lstsq(x, y)[0]
    trials = []
    for signs in map(np.array, itertools.product([-1, 0, 1], repeat=x.shape[1])):
        used, b = signs != 0, np.zeros(x.shape[1])
        right = x[:, used].T @ y - penalty * signs[used] / 2
        b[used] = np.linalg.lstsq(x[:, used].T @ x[:, used], right)[0]
        trials.append(b)
    return min(trials, key=lambda b: np.sum((y - x @ b) ** 2) + penalty * np.abs(b).sum())


def regress(a, steps, order, lasso=0.0, intercept=False, weights=None):
    """Coefficients (L, order), intercepts (L * L,) and losses (L,) over these time steps."""
    count = round(a.shape[1] ** 0.5)
    weights = np.ones(len(a)) if weights is None else weights
    steps = np.array([t for t in steps if weights[t - order : t + 1].all()], int)
    phi, mu, loss = np.zeros((count, order)), np.zeros(a.shape[1]), np.zeros(count)
    w = weights[steps]
    for ell in range(count if len(steps) else 0):
        own = slice(ell**2, (ell + 1) ** 2)
        rows = np.stack([a[steps - lag, own] for lag in range(order + 1)], axis=-1)
        means = np.average(rows, axis=0, weights=w) * intercept
        rows = ((rows - means) * np.sqrt(w)[:, None, None]).reshape(-1, order + 1)
        penalty = np.broadcast_to(lasso, count)[ell] * np.sqrt(w.sum() * (2 * ell + 1))
        phi[ell] = lasso_by_enumeration(rows[:, 1:], rows[:, 0], penalty)
        mu[own] = means[:, 0] - means[:, 1:] @ phi[ell]
        loss[ell] = np.sum((rows[:, 0] - rows[:, 1:] @ phi[ell]) ** 2)
    return phi, mu, loss


def segment_loss(a, start, end, order, multipole_weights=1.0, **model):
    return np.sum(multipole_weights * regress(a, range(start + order, end), order, **model)[2])


def partitions(start, n, min_size):
    yield [start, n]
    for change in range(start + min_size, n - min_size + 1):
        for rest in partitions(change, n, min_size):
            yield [start, *rest]


def best_changes(a, penalty, min_size, order, num_changes=None, **model):
    """The best changes and their objective, by listing every partition."""
    n = len(a)
    options = [p for p in partitions(0, n, min_size) if num_changes in (None, len(p) - 2)]
    segments = {pair for edges in options for pair in itertools.pairwise(edges)}
    losses = {pair: segment_loss(a, *pair, order, **model) for pair in segments}

    def objective(edges):
        return sum(losses[pair] for pair in itertools.pairwise(edges)) + penalty * (len(edges) - 2)

    best = min(options, key=objective)
    return best[1:-1], objective(best)
