"""Each family on a truth of its own kind, beside a spline regression of that family from statsmodels."""

import warnings

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats
from scipy.interpolate import BSpline
from scipy.special import expit

from benchmarks.common import RUN, fit, judged, monotone, rmse
from benchmarks.stress import EFFECTS

CASE = ("kind", "seed")
KINDS = ("gamma", "tweedie", "beta", "censored", "ordinal", "poisson, identity link", "gaussian, log link")
TEST_ROWS, CUTS = 500, np.array([-1.2, 0.1, 1.5])
SPLINE_SIZES = (1, 3, 4, 6, 9)  # the coefficients of each input's spline; the peer takes the best by AIC


def cases(full):
    return [(kind, seed) for kind in KINDS for seed in (range(200, 240) if full else range(8))]


def compound_poisson(random, mean, exposure, dispersion, power):
    """Tweedie's totals, drawn as sums of gamma amounts."""
    events = random.poisson(exposure * mean ** (2 - power) / (dispersion * (2 - power)))
    return random.gamma(events * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1))


def draw(kind, seed):
    """The rows, their targets, the model's options, the test points, and the expected response there."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    n, D = round(100 * 20 ** random.random()), random.integers(1, 4)
    X = random.random((n + TEST_ROWS, D))
    parts = [EFFECTS[random.choice(["line", "power", "sigmoid", "kink"])](u, random) for u in X.T]
    f = sum(random.uniform(0.3, 0.9) * (part - part.mean()) / part.std() for part in parts)
    options = {"family": kind.split(",")[0]}
    if kind == "gamma":
        truth, shape = 50 * np.exp(f), 0.5 * 20 ** random.random()
        y = truth * random.gamma(shape, 1 / shape, len(f))
    elif kind == "tweedie":
        truth, exposure = np.exp(f), random.uniform(0.2, 2, len(f))
        y = compound_poisson(random, truth, exposure, random.uniform(0.5, 3), random.uniform(1.2, 1.8))
        options["exposure"] = exposure[:n]
    elif kind == "beta":
        truth, precision = expit(f + random.uniform(-1, 1)), 5 * 20 ** random.random()
        y = random.beta(truth * precision, (1 - truth) * precision).clip(1e-12, 1 - 1e-12)
    elif kind == "censored":
        truth, y = f, f + random.uniform(0.2, 1) * random.normal(size=len(f))
        side, share = random.choice([-1, 1]), random.uniform(0.1, 0.4)
        limit = side * np.quantile(side * y, 1 - share)
        beyond = side * y > side * limit
        y, options = np.where(beyond, limit, y), {"censoring": side * beyond[:n]}
    elif kind == "ordinal":
        truth, y = expit(1.5 * f[:, None] - CUTS), np.searchsorted(CUTS, 1.5 * f + random.logistic(size=len(f)))
    elif kind.startswith("poisson"):
        truth, options["link"] = random.uniform(1, 10) * (f - f.min() + 0.2), "identity"
        y = random.poisson(truth)
    else:
        truth, options["link"] = np.exp(f), "log"
        y = truth + random.uniform(0.05, 0.5) * truth.std() * random.normal(size=len(f))
    return X[:n], y[:n].astype(float), options, X[n:], truth[n:]


def ours(kind, seed):
    X, y, options, test_X, truth = draw(kind, seed)
    model, figures = fit(X, y, monotone([1] * X.shape[1]), domain=[[0] * X.shape[1], [1] * X.shape[1]], **options)
    family = model.problem.distribution(model.likelihood.noise)
    response = family.chances_above if kind == "ordinal" else lambda values: values
    figures["error"] = rmse(response(model.predict(test_X)), truth)
    if RUN.draws:
        figures |= judged(*response(model.posterior(test_X).quantile([0.05, 0.95])), truth)
    return figures


def spline_columns(X, size):
    """Each input's B-splines on even knots, without the first, so that a constant stays apart."""
    degree = min(size, 3)
    knots = np.r_[[0] * degree, np.linspace(0, 1, size - degree + 2), [1] * degree]
    return np.concatenate([BSpline.design_matrix(x, knots, degree).toarray()[:, 1:] for x in X.T], 1)


def tobit(A, y, sides):
    """The coefficients of a normal regression on censored rows, by maximum likelihood; and that log likelihood."""

    def loss(x):
        scores = (A @ x[:-1] - y) / np.exp(x[-1])
        exact = scipy.stats.norm.logpdf(scores) - x[-1]
        return -np.where(sides == 0, exact, scipy.special.log_ndtr(sides * scores)).sum()

    found = scipy.optimize.minimize(loss, np.r_[np.linalg.lstsq(A, y, rcond=None)[0], np.log(y.std())])
    return found.x[:-1], -found.fun


def spline_fit(kind, A, y, options, test_A):
    """The AIC of the peer on the columns `A`, and its predictions."""
    import statsmodels.api as sm
    from statsmodels.miscmodels.ordinal_model import OrderedModel
    from statsmodels.othermod.betareg import BetaModel

    warnings.simplefilter("ignore")  # statsmodels turns its own on when it is imported
    if kind == "ordinal":
        found = OrderedModel(y, A, distr="logit").fit(method="bfgs", disp=False)
        return found.aic, 1 - found.predict(test_A).cumsum(1)[:, :-1]
    A, test_A, log = sm.add_constant(A), sm.add_constant(test_A), sm.families.links.Log()
    if kind == "censored":
        coefficients, log_likelihood = tobit(A, y, options["censoring"])
        return 2 * (len(coefficients) - log_likelihood), test_A @ coefficients
    if kind == "beta":
        found = BetaModel(y, A).fit(disp=False)
        return found.aic, found.predict(test_A)
    family, exposure = (
        {
            "gamma": sm.families.Gamma(log),
            "tweedie": sm.families.Tweedie(log, 1.5),
            "poisson, identity link": sm.families.Poisson(sm.families.links.Identity()),
            "gaussian, log link": sm.families.Gaussian(log),
        }[kind],
        options.get("exposure", np.ones(len(y))),
    )
    start = np.r_[family.link(y.sum() / exposure.sum()), np.zeros(A.shape[1] - 1)]
    found = sm.GLM(y / exposure, A, family, var_weights=exposure).fit(start_params=start)
    return found.aic, found.predict(test_A)


def peers(kind, seed):
    X, y, options, test_X, truth = draw(kind, seed)
    fits = []
    for size in SPLINE_SIZES:
        try:
            fits.append(spline_fit(kind, spline_columns(X, size), y, options, spline_columns(test_X, size)))
        except (ValueError, np.linalg.LinAlgError):  # Its iterations may leave the family's range.
            continue
    return {"peer": rmse(min(fits, key=lambda pair: np.nan_to_num(pair[0], nan=np.inf))[1], truth)}
