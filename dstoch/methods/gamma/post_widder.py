"""The Post-Widder formulas (equations 3 and 4), as a recursion on positive terms."""

import numpy as np

from dstoch.core.arrays import Floats
from dstoch.methods.gamma.law import Law


def post_widder(law: Law, x: Floats, terms: int) -> tuple[Floats, Floats]:
    """Return the distribution function and the density.

    With s = terms / x, p(k) = (-s)^k L^(k)(s) / k! is a probability, so nothing cancels. The distribution function is
    the sum of p(0) to p(terms); the paper's equation 3 leaves out p(0).
    """
    s = terms / np.maximum(x, 1e-300)
    ratios = s[:, None] / (law.rates + s[:, None])
    integrals, powers = np.empty((len(x), terms)), law.shapes * ratios
    for k in range(terms):
        integrals[:, terms - 1 - k] = powers.sum(axis=1)
        powers = np.where(powers > 1e-280, powers * ratios, 0.0)  # subnormal numbers are slow
    p, log_scale = np.ones((len(x), terms + 1)), law.log_laplace(s)
    for k in range(1, terms + 1):
        p[:, k] = np.einsum("ij,ij->i", p[:, :k], integrals[:, terms - k :]) / k
        if (large := p[:, k] > 1e150).any():
            log_scale[large] += np.log(p[large, k])
            scaled = p[large, : k + 1] / p[large, k, None]
            p[large, : k + 1] = np.where(scaled > 1e-150, scaled, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        cdf = np.minimum(np.exp(log_scale + np.log(p.sum(axis=1))), 1)
        pdf = np.exp(log_scale + np.log(p[:, terms]) + np.log(s))
    return np.where(x > 0, cdf, 0.0), np.where(x > 0, pdf, law.pdf_at_zero())
