"""A quick conditional logit, which tells the signs of a design's coefficients."""

import numpy as np
from scipy import optimize, special

from pymc_simest.frames.design import Design

_MOST_NUMBERS = 2_000_000  # of a larger design, evenly spaced cases are used
_RIDGE = 0.01  # keeps terms that separate the choices, or repeat others, finite


def plain_logit_z(design: Design) -> dict[str, float]:
    """Return each term's estimate over its standard error."""
    index, stored = design.layout.index, design.stored
    stride = 1 + len(index[0]) * design.width * len(design.terms) // _MOST_NUMBERS
    index = tuple(x[::stride] for x in index)
    X = np.concatenate([stored[group.container][index] for group in design.groups], axis=-1)
    offered, chosen = stored["available"][index] != 0, stored["observed"][index].astype(int)
    chosen = (chosen == 1).argmax(axis=-1) if design.reader.ranked else chosen
    X = np.where(offered[..., None], X - X[np.arange(len(X)), chosen][:, None], 0)
    X /= np.where(X.any(axis=(0, 1)), X.std(axis=(0, 1)), 1)
    offset = np.where(offered, stored["offset"][index] if "offset" in stored else 0, -np.inf)

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        utility = offset + X @ beta
        gradient = np.tensordot(special.softmax(utility, axis=1), X, 2) + _RIDGE * beta
        return special.logsumexp(utility, axis=1).sum() + _RIDGE * beta @ beta / 2, gradient

    def hessian(beta: np.ndarray) -> np.ndarray:
        shares = special.softmax(offset + X @ beta, axis=1)[..., None]
        centred = X - (shares * X).sum(axis=1, keepdims=True)
        return np.tensordot(shares * centred, centred, ([0, 1], [0, 1])) + _RIDGE * np.eye(
            len(beta)
        )

    start = np.zeros(X.shape[-1])
    beta = optimize.minimize(loss, start, jac=True, hess=hessian, method="trust-exact", tol=0.01).x
    z = beta / np.sqrt(np.diag(np.linalg.inv(hessian(beta))))
    return dict(zip((x for group in design.groups for x in group.labels), z, strict=True))
