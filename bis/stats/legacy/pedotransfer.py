"""A pedotransfer function that is fitted to measured layers: a smooth curve in each input, with a site's own effect.

It is a linear mixed model. The curves and a regional correction are shrunk toward zero as far as the marginal
likelihood asks, so that where few layers were measured, the function's error is large and is stated.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize

from bis.stats.arrays import Floats, Integers, Mask

SHARED_PARTS = 4
"""The errors that estimates have in common are kept as so many independent parts."""
_KNOTS, _REGIONS_A_SIDE = 7, 5
_STEPS, _LEAST_SPREAD = 2, 1e-3
_LEVEL, _SLOPE, _BEND, _REGION = range(4)  # the kinds of term
_USUAL_SDS = np.array([0.5, 0.15, 0.1, 0.4, 0.4])
"""In standard deviations of the values: of a slope, a bend, a region, a site's effect and a layer's own."""


@dataclass(frozen=True)
class Estimates:
    """Values (n,) with the `variance` of their own errors, of which a site's layers share `site_variance`.

    `shared` (n, k) has each value's response to k independent standard normal errors that all have in common.
    """

    value: Floats
    variance: Floats
    site_variance: Floats
    shared: Floats


def terms_of(inputs: Floats, xy: Floats) -> tuple[Floats, Integers]:
    """The model's terms (n, p) for layers with these inputs (n, q) and positions, and the kind (p,) of each.

    An input that a layer lacks adds nothing there but a level for all such layers.
    """
    blocks = [(np.ones((len(inputs), 1)), _LEVEL)]
    for column in inputs.T:
        is_known = ~np.isnan(column)
        known = column[is_known]
        if not len(known) or not np.ptp(known):
            continue
        if known.min() >= 0:
            known = np.log(known + np.median(known[known > 0]) / 20)
        scores = (known - known.mean()) / known.std()
        knots, spacing = np.linspace(scores.min(), scores.max(), _KNOTS, retstep=True)
        curve = np.zeros((len(column), 1 + _KNOTS))
        curve[is_known] = np.column_stack([scores, np.exp(-(((scores[:, None] - knots) / spacing) ** 2) / 2)])
        blocks += [(curve[:, :1], _SLOPE), (curve[:, 1:], _BEND), (1.0 * ~is_known[:, None], _BEND)]
    if side := np.ptp(xy, axis=0).max() / (_REGIONS_A_SIDE - 1):
        centres = xy.min(axis=0) + side * np.indices((_REGIONS_A_SIDE, _REGIONS_A_SIDE)).reshape(2, -1).T
        # Tents, as smoother shapes would overshoot beyond the measured layers.
        blocks.append((np.maximum(1 - np.abs(xy[:, None] - centres) / side, 0).prod(axis=2), _REGION))
    kinds = np.concatenate([np.full(block.shape[1], kind) for block, kind in blocks])
    return np.hstack([block for block, _ in blocks]), kinds


class _Sums:
    """All that the likelihood needs of some layers: the products of their terms and values, and each site's sums."""

    def __init__(self, terms: Floats, values: Floats, sites: Integers, site_count: int) -> None:
        columns = np.column_stack([terms, values])
        membership = sparse.csr_array((np.ones(len(sites)), (sites, np.arange(len(sites)))), (site_count, len(sites)))
        self.products = columns.T @ columns
        self.by_site = membership @ columns
        self.counts = np.bincount(sites, minlength=site_count)
        self._of_equal_counts = {
            int(count): self.by_site[self.counts == count].T @ self.by_site[self.counts == count]
            for count in np.unique(self.counts)
        }

    def weighted(self, site_variance: float, layer_variance: float) -> Floats:
        """The products (p + 1, p + 1) under the inverse of the residuals' covariance."""
        of_sites = sum(
            products * site_variance / (layer_variance + count * site_variance)
            for count, products in self._of_equal_counts.items()
        )
        return np.asarray((self.products - of_sites) / layer_variance)


@dataclass(frozen=True)
class FittedFunction:
    """The measured layers, and the standard deviations that suit them.

    If all the values are positive, the model `is_relative`: it is of the logarithm of their mean over a `prior`
    function. `scaled` has the values on the model's scale.
    """

    terms: Floats
    kinds: Integers
    scaled: Floats
    sites: Integers
    site_count: int
    is_relative: bool
    spread: float
    sds: Floats

    @classmethod
    def fit(
        cls, terms: Floats, kinds: Integers, values: Floats, prior: Floats, sites: Integers, site_count: int
    ) -> Self:
        """Fit to measured `values` (n,). `sites` (n,) numbers their sites among all those that will be asked about."""
        is_relative = bool((values > 0).all())
        scaled = np.log(values / prior) if is_relative else values
        spread = max(float(scaled.std()), _LEAST_SPREAD)
        function = cls(terms, kinds, scaled, sites, site_count, is_relative, spread, _USUAL_SDS * spread)._likeliest()
        # A fit to logarithms gives too little, and yields to one tiny value. Steps of a gamma regression mend both.
        for _ in range(_STEPS if is_relative else 0):
            fitted = function.scaled.mean() + terms @ function._coefficients(function._sums())[0]
            function = replace(function, scaled=fitted + values / (prior * np.exp(fitted)) - 1)._likeliest()
        return function

    def _likeliest(self) -> Self:
        sums, usual = self._sums(), np.log(_USUAL_SDS * self.spread)

        def implausibility(log_sds: Floats) -> float:
            return replace(self, sds=np.exp(log_sds))._deviance(sums) + float(np.sum((log_sds - usual) ** 2))

        bounds = np.column_stack([usual - 4, usual + 3])
        return replace(self, sds=np.exp(minimize(implausibility, np.log(self.sds), method="L-BFGS-B", bounds=bounds).x))

    def _sums(self) -> _Sums:
        return _Sums(self.terms, self.scaled - self.scaled.mean(), self.sites, self.site_count)

    def _coefficients(self, sums: _Sums) -> tuple[Floats, Floats]:
        """The coefficients (p,), and the lower root (p, p) of their precision."""
        precision, weighted, _ = self._system(sums)
        root = np.linalg.cholesky(precision)
        return cho_solve((root, True), weighted[-1, :-1]), root

    def _system(self, sums: _Sums) -> tuple[Floats, Floats, Floats]:
        """The coefficients' precision (p, p), the weighted products, and the coefficients' prior variances (p,)."""
        prior_variances = np.r_[20 * self.spread, self.sds[:3]][self.kinds] ** 2
        weighted = sums.weighted(*self.sds[3:] ** 2)
        return weighted[:-1, :-1] + np.diag(1 / prior_variances), weighted, prior_variances

    def _deviance(self, sums: _Sums) -> float:
        precision, weighted, prior_variances = self._system(sums)
        factor = cho_factor(precision)
        site_variance, layer_variance = self.sds[3:] ** 2
        of_residuals = len(self.scaled) * np.log(layer_variance)
        of_residuals += np.log1p(sums.counts * site_variance / layer_variance).sum()
        of_coefficients = 2 * np.log(factor[0].diagonal()).sum() + np.log(prior_variances).sum()
        misfit = weighted[-1, -1] - weighted[-1, :-1] @ cho_solve(factor, weighted[-1, :-1])
        return float(of_residuals + of_coefficients + misfit)

    def without(self, held_out: Mask) -> Self:
        """The same standard deviations, with only the other layers."""
        kept = ~held_out
        return replace(self, terms=self.terms[kept], scaled=self.scaled[kept], sites=self.sites[kept])

    def predict(self, terms: Floats, prior: Floats, sites: Integers) -> Estimates:
        """Estimate other layers. One whose site has measured layers is corrected by their residuals."""
        sums = self._sums()
        coefficients, root = self._coefficients(sums)
        fitted = self.scaled.mean() + terms @ coefficients

        site_variance, layer_variance = self.sds[3:] ** 2
        pull = (site_variance / (layer_variance + sums.counts * site_variance))[sites]
        site_effect = pull * (sums.by_site[sites, -1] - sums.by_site[sites, :-1] @ coefficients)
        shared = solve_triangular(root, (terms - pull[:, None] * sums.by_site[sites, :-1]).T, lower=True).T
        left_of_site = pull * layer_variance
        if self.is_relative:
            value = scale = prior * np.exp(fitted) * np.maximum(1 + site_effect, 0.1)
        else:
            value, scale = fitted + site_effect, np.ones(len(fitted))
        variance = (left_of_site + layer_variance) * scale**2
        return _in_few_parts(Estimates(value, variance, left_of_site * scale**2, shared * scale[:, None]))


def _in_few_parts(estimates: Estimates) -> Estimates:
    """Keep the error of the estimates' mean and the next largest parts. The rest counts as each site's own."""
    shared = estimates.shared
    of_mean = shared.mean(axis=0) / np.linalg.norm(shared.mean(axis=0))
    rest = shared - np.outer(shared @ of_mean, of_mean)
    axes = np.linalg.eigh(rest.T @ rest)[1][:, ::-1][:, : SHARED_PARTS - 1]
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])  # an axis has no sign of its own
    kept = np.column_stack([shared @ of_mean, rest @ axes])
    dropped = np.maximum(np.sum(shared**2, axis=1) - np.sum(kept**2, axis=1), 0)
    return Estimates(estimates.value, estimates.variance + dropped, estimates.site_variance + dropped, kept)
