"""What importance sampling returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_simest._compat import Trace, pyplot
from pymc_simest.adapter.labels import Axes, all_labels, as_dataset, as_posterior
from pymc_simest.adapter.results import Estimates, Result, as_result
from pymc_simest.annotations import Seed
from pymc_simest.errors import Problem
from pymc_simest.figures import with_literal_text
from pymc_simest.importance.sums import BINS, PAIR_BINS, WEIGHT_EDGES, Sums, pair_sums
from pymc_simest.importance.target import by_draw
from pymc_simest.simulators.toolbox import Estimate, require_count

_SHOWN_BINS = 60


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ImportanceSample(Estimates):
    """A posterior by importance sampling. A numerical standard error (nse) is an sd over seeds.

    Attributes
    ----------
    mean, sd, nse : xarray.Dataset
        Free variables, Deterministics and ``functions``; ``nse`` is that of the mean.
    log_marginal_likelihood, log_marginal_likelihood_nse : float
        NaN if the prior's constant is unknown; ``note`` then says why.
    draws, accepted, effective_draws, k_hat : int, int, float, float
        The last round's draws, those in the region, what they are worth, and the Pareto index of
        their largest weights.
    history : pandas.DataFrame
        The accuracy after each round, and after each tenth of the last.
    running : xarray.Dataset
        Each element's ``mean`` and ``nse`` at those points.
    problems : tuple of Problem
        Why the weights are unsafe, if they are; each was also given as a warning.

    References
    ----------
    [VanDijk1987]_. In the manual: :doc:`/samplers`.

    Examples
    --------
    >>> with pm.Model():
    ...     heads = pm.Binomial("heads", 8, pm.Uniform("p"), observed=2)
    ...     result = ps.importance_sample(4000, random_seed=0)
    >>> print(np.round(result.expectation(lambda draws: draws["p"] < 0.5).value, 1))
    0.9
    """

    mean: xr.Dataset
    sd: xr.Dataset
    nse: xr.Dataset
    log_marginal_likelihood: float
    log_marginal_likelihood_nse: float
    note: str
    draws: int
    accepted: int
    effective_draws: float
    k_hat: float
    n_components: int
    history: pd.DataFrame
    running: xr.Dataset
    problems: tuple[Problem, ...]
    _axes: Axes
    _sums: Sums
    _observed: xr.Dataset
    _kept: tuple[np.ndarray, np.ndarray] | None
    _stamp: Mapping[str, str] = field(default_factory=dict)

    def _as_result(self) -> Result:
        means = as_result(self.mean.assign_attrs(self._stamp))
        return replace(
            means, kind="importance sample", resample=lambda: as_result(self.to_idata()).values
        )

    def _rows(self, var_names: str | Sequence[str] | None) -> list[str]:
        names = [var_names] if isinstance(var_names, str) else list(var_names or self._axes)
        if unknown := [x for x in names if x not in self._axes]:
            raise KeyError(f"var_names has {unknown}. Choose from {list(self._axes)}.")
        return all_labels({name: self._axes[name] for name in names})

    def _stored(self, what: str) -> tuple[np.ndarray, np.ndarray]:
        if self._kept is None:
            raise ValueError(f"The draws were not kept. Sample with keep_draws=True{what}.")
        return self._kept

    def summary(
        self, var_names: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return means, sds, the means' errors, and intervals with equal tails.

        Without kept draws the limits come from a histogram, and are NaN if they lie outside it.

        Parameters
        ----------
        var_names : str or list of str, optional
            The variables to show. The default is all.
        level : float
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each element.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level!r}.")
        sums, tails = self._sums, [(1 - level) / 2, (1 + level) / 2]
        if self._kept is not None:
            weights, values = self._kept
            limits = np.quantile(values, tails, 0, weights=weights, method="inverted_cdf").T
        else:
            below = np.cumsum(sums.first["bins"], axis=1)[:, :-1] / sums.first[0]
            edges = np.linspace(sums.limits[0], sums.limits[1], BINS + 1).T
            curves = zip(below, edges, strict=True)
            limits = np.array([np.interp(tails, *x, np.nan, np.nan) for x in curves])
        columns = ["mean", "sd", "nse", "lower", "upper"]
        table = pd.DataFrame(np.c_[*sums.moments(), limits], all_labels(self._axes), columns)
        return table.loc[self._rows(var_names)]

    def cov_params(
        self, var_names: str | Sequence[str] | None = None, *, nse: bool = False
    ) -> pd.DataFrame:
        """Return the posterior covariance matrix, or with ``nse`` its numerical errors.

        Parameters
        ----------
        var_names : str or list of str, optional
            The variables to show. The default is all.
        nse : bool
            Whether to give the numerical standard errors of the covariances, in their place.

        Returns
        -------
        pandas.DataFrame
            The matrix, with the labels of :meth:`summary`.
        """
        labels, rows = all_labels(self._axes), self._rows(var_names)
        return pd.DataFrame(self._sums.covariances()[nse], labels, labels).loc[rows, rows]

    def expectation(self, function: Callable[[xr.Dataset], Any]) -> Estimate:
        """Return the posterior mean of a function of the parameters.

        Parameters
        ----------
        function : callable
            It gets a Dataset with the dimension ``draw``, and returns a value for each draw.

        Returns
        -------
        Estimate
            The mean and its numerical standard error.
        """
        weights, values = self._stored(", or pass g in functions=")
        g = by_draw("function", function, as_dataset(self._axes, values, ("draw",))).values
        mean = np.tensordot(weights, g, 1)
        error = np.sqrt(np.tensordot(weights**2, (g - mean) ** 2, 1))
        return Estimate(mean[()], error[()], self.draws, self.effective_draws)

    def density(self, label: str, other: str | None = None) -> xr.Dataset:
        """Return a marginal density at the middles of bins.

        Parameters
        ----------
        label : str
            An element, as :meth:`summary` labels it.
        other : str, optional
            A second one, for their joint density.

        Returns
        -------
        xarray.Dataset
            The ``density`` and its ``nse``. The attribute ``outside`` is the probability beyond the
            bins.
        """
        sums, labels, names = self._sums, all_labels(self._axes), [label, other][: 1 + bool(other)]
        if unknown := [x for x in names if x not in labels]:
            raise KeyError(f"{unknown} are not labels of the summary, such as {labels[0]!r}.")
        key = tuple(labels.index(x) for x in names)  # type: ignore[arg-type]
        if len(set(key)) < len(key) or not sums.moments()[1][list(key)].all():
            raise ValueError(f"{names} have no density: one is constant, or they are the same.")
        total, squares = sums.first[0], sums.second[0]
        if other is None:
            bins = _SHOWN_BINS
            first, second = (
                x["bins"][key][1:-1].reshape(bins, -1).sum(1) for x in (sums.first, sums.second)
            )
        else:
            if key in sums.pairs:
                grids = [sums.first[key], sums.second[key]]
            elif key[::-1] in sums.pairs:
                grids = [sums.first[key[::-1]].T, sums.second[key[::-1]].T]
            else:
                weights, values = self._stored(f", or with pairs=[{tuple(names)}]")
                grids = [
                    pair_sums(values[:, key], sums.limits[:, key], (weights * total) ** k)
                    for k in (1, 2)
                ]
            bins, (first, second) = PAIR_BINS, (x[1:-1, 1:-1] for x in grids)
        low, high = sums.limits[:, key]
        share, area = first / total, np.prod((high - low) / bins)
        error = np.sqrt((second * (1 - 2 * share) + share**2 * squares).clip(0)) / total
        middles = low + np.outer(np.arange(bins) + 0.5, (high - low) / bins)
        return xr.Dataset(
            {"density": (names, share / area), "nse": (names, error / area)},
            dict(zip(names, middles.T, strict=True)),
            {"outside": float(max(1 - share.sum(), 0))},
        )

    @property
    def weights(self) -> pd.DataFrame:
        """The shares of the accepted ``draws`` and of all ``weight``, by a weight over the mean."""
        sums = self._sums
        middles = (WEIGHT_EDGES[1:] + WEIGHT_EDGES[:-1]) / 2
        ratio = np.exp(middles + sums.origin - sums.log_mean_weight()[0])
        table = pd.DataFrame({"draws": sums.weight_counts, "weight": sums.weight_counts * ratio})
        used = np.flatnonzero(sums.weight_counts)
        return (
            (table / table.sum())
            .set_index(pd.Index(ratio, name="ratio"))
            .iloc[used[0] : used[-1] + 1]
        )

    def plot_density(self, label: str, other: str | None = None, *, ax: Any = None) -> Any:
        """Draw a marginal density with two errors to each side, or two elements' contours.

        Parameters
        ----------
        label : str
            An element, as :meth:`summary` labels it.
        other : str, optional
            A second one, for their joint density.
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        found, ax = self.density(label, other), ax or pyplot().subplots(layout="constrained")[1]
        density, error = found["density"].values, found["nse"].values
        if other is None:
            [line] = ax.plot(found[label], density)
            band = (density - 2 * error).clip(0), density + 2 * error
            ax.fill_between(found[label], *band, color=line.get_color(), alpha=0.25, linewidth=0)
            ax.set(
                xlabel=label, ylabel="density", ylim=(0, 1.05 * max(band[1].max(), ax.dataLim.y1))
            )
        else:
            levels = np.linspace(0.02, 1, 9) * density.max()
            filled = ax.contourf(found[label], found[other], density.T, levels, cmap="Blues")
            ax.figure.colorbar(filled, ax=ax, label="density", format="%.2g")
            ax.set(xlabel=label, ylabel=other)
        return with_literal_text(ax.figure)

    def plot_weights(self, *, ax: Any = None) -> Any:
        """Draw the distribution of the weights, and of the weight that they carry.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        table, ax = self.weights, ax or pyplot().subplots(layout="constrained")[1]
        table = table[table.index > 1e-3]
        for name in table:
            ax.step(table.index, table[name], where="mid", label=f"share of the {name}")
        title = (
            f"{self.effective_draws:.0f} effective draws of {self.draws}, k-hat {self.k_hat:.2f}"
        )
        ax.set(xscale="log", xlabel="weight over the mean weight", title=title)
        ax.legend(frameon=False)
        return ax.figure

    def to_idata(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        random_seed: Seed = 0,
    ) -> Trace:
        """Resample the draws by their weights, and return them as ``pm.sample`` would.

        They hold no more than ``effective_draws``, whatever ArviZ's ESS says.

        Parameters
        ----------
        draws : int
            The draws of each chain.
        chains : int
            The number of chains among which they are laid out.
        random_seed : int or numpy.random.Generator, optional
            Fixes the draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            What ``pm.sample`` returns, which is the first under PyMC 5 and the second under PyMC 6.
        """
        require_count("draws", draws, 1)
        require_count("chains", chains, 1)
        (weights, values), rng = self._stored(""), np.random.default_rng(random_seed)
        points = (rng.random() + np.arange(draws * chains)) / (draws * chains)
        picks = rng.permutation(np.searchsorted(np.cumsum(weights)[:-1], points))
        posterior = as_dataset(self._axes, values[picks.reshape(chains, draws)], ("chain", "draw"))
        return as_posterior(posterior.assign_attrs(self._stamp), self._observed)

    def __repr__(self) -> str:
        evidence = (
            f"{self.log_marginal_likelihood:.4f} (nse {self.log_marginal_likelihood_nse:.2g})"
        )
        lines = [
            f"Importance sample: {self.effective_draws:.0f} effective of {self.draws} draws "
            f"({self.accepted} accepted), k-hat {self.k_hat:.2f}, components: {self.n_components}",
            *(x.message for x in self.problems),
            f"log marginal likelihood: {self.note or evidence}",
            self.summary().to_string(float_format="%.4g", max_rows=100),
        ]
        return "\n".join(lines)
