"""Random tables from one seed, with every kind of column, family, basis and shape."""

import itertools

import numpy as np
import pandas as pd
import torch

import torchmaxmod as tm
from torchmaxmod.families import FAMILIES

KINDS = ["number"] * 4 + ["skewed", "whole", "gaps", "date", "boolean", "ordered", "category"]
INVERSES = {"identity": lambda latent: latent, "log": np.exp, "logit": lambda latent: 1 / (1 + np.exp(-latent))}


def random_column(kind, random, count):
    """The column as a user has it, and as the model's numbers. Its first two rows are its extremes."""
    unit = np.r_[0, 1, random.random(count - 2)]
    steps = np.round(3 * unit)
    if kind == "date":
        days = np.round(30 * unit)
        return pd.to_datetime(days, unit="D"), days
    if kind in ("ordered", "category"):
        return pd.Categorical.from_codes(steps.astype(int), list("abcd"), ordered=kind == "ordered"), steps
    if kind == "boolean":
        return unit > 0.5, 1.0 * (unit > 0.5)
    numbers = {"skewed": 10 ** (3 * unit - 3), "whole": steps}.get(kind, 4 * unit - 1)
    return np.where((kind == "gaps") & (np.arange(count) % 5 == 4), np.nan, numbers), numbers


def random_shapes(random, slopes, linked):
    """Shapes that a function with these slopes on the link's scale has. `slopes` leaves out the categories."""
    offers = []
    for name, slope in slopes.items():
        offers += [tm.Unimodal(name, turn=random.choice(["auto", "peak", "valley"]))]
        periodic = not slope and not name.startswith("ordered")
        offers += [(tm.Periodic if periodic else tm.Increasing if slope > 0 else tm.Decreasing)(name)] * 2
        if not linked:
            offers += [[tm.Convex, tm.Concave][random.integers(2)](name), tm.Slope(name, slope - 0.2, slope + 1)]
            offers += [tm.Curvature(name, *[(-0.5, 0.1), (-1, None), (None, 0)][random.integers(3)])]
    for pair in itertools.combinations(slopes, 2):
        offers.append(tm.Dominates(*sorted(pair, key=lambda name: -slopes[name])))
        if not linked:
            offers.append(
                [tm.Complements, tm.Substitutes, tm.JointlyConvex, tm.JointlyConcave][random.integers(4)](*pair)
            )
    if slopes and not linked:
        offers.append([tm.JointlyConvex, tm.JointlyConcave][random.integers(2)]())
    return [offers[index] for index in random.permutation(len(offers))[: random.integers(1, 4)]]


def random_table(seed):
    """A model without knots. A function that is linear on the link's scale has its shapes; the rows need not."""
    random = np.random.default_rng(seed)
    count, family = random.choice([8, 30, 100]), random.choice([*FAMILIES, "gaussian", "gaussian"])
    kinds = {f"{kind} {place}": kind for place, kind in enumerate(random.choice(KINDS, random.integers(1, 5)))}
    columns = {name: random_column(kind, random, count) for name, kind in kinds.items()}
    table = pd.DataFrame({name: column for name, (column, _) in columns.items()})
    kind, X = FAMILIES[family], np.stack([numbers for _, numbers in columns.values()], 1)
    link, inverse = random.choice(kind.link_names()) if seed % 4 == 1 else kind.link_name, INVERSES[kind.link_name]
    slopes = random.normal(size=len(kinds)) / np.ptp(X, axis=0) * (random.random(len(kinds)) < 0.75)
    latent = X @ slopes + random.choice([0, 0.2, 1]) * np.sin(7 * X / np.ptp(X, axis=0) @ random.random(len(kinds)))

    ordered = {name: slope for name, slope in zip(kinds, slopes.tolist(), strict=True) if kinds[name] != "category"}
    shapes = random_shapes(random, ordered, link != "identity")
    if link != kind.link_name:  # The other shapes are of a line on the family's own scale, and may not fit together.
        shapes = shapes[:1] if not isinstance(shapes[0] if shapes else None, tm.Slope) else []
    takes_values = link == kind.link_name and family != "ordinal"
    if takes_values and random.random() < 0.25:
        shapes.append(tm.Through(table.iloc[2], inverse(X[2] @ slopes)))
    if takes_values and random.random() < 0.25:
        shapes.append(tm.Bounded(upper=inverse(np.maximum(X[0] * slopes, X[1] * slopes).sum() + 0.1)))

    noise, options = random.choice([0.01, 0.3]) * random.normal(size=count), {}
    if family == "binomial":
        y, options = np.r_[1, random.binomial(5, inverse(latent[1:]))], {"trials": 5}
    elif family in ("poisson", "negative_binomial"):
        y, options = np.r_[1, random.poisson(4 * inverse(latent[1:]))], {"exposure": 4}
    elif family == "ordinal":
        y = np.unique(np.r_[-1, 1, np.round(latent + noise).clip(-1, 1)[2:]], return_inverse=True)[1]
    else:
        y = inverse(latent + noise) * (family != "tweedie" or np.r_[True, random.random(count - 1) < 0.6])
        if kind.is_additive and seed % 5 == 2:
            options["censoring"] = np.r_[0, random.choice([-1, 0, 0, 1], count - 1)]
        elif kind.has_one_form and seed % 5 == 3:
            options["noise"] = "varying"
    if link != kind.link_name:
        options["link"] = str(link)
    periodic = [shape.dims[0] for shape in shapes if isinstance(shape, tm.Periodic)]
    if periodic:
        options["domain"] = {name: (table[name].min(), table[name].max()) for name in periodic}
    family = "auto" if family == "gaussian" and seed % 3 == 0 else str(family)
    return tm.ConstrainedGP(table, y, shapes, family=family, missing="level", **options)


def random_basis(model, seed):
    """Hats and splines on jittered knots, in blocks that are apart, or overlap as a chain or a ring."""
    random, D = np.random.default_rng(seed), model.domain.shape[1]
    places = [np.linspace(0, 1, count) for count in random.integers(2, 9 if D < 3 else 6, D)]
    places = [np.r_[0, even[1:-1] + random.uniform(-0.3, 0.3, len(even) - 2) / len(even), 1] for even in places]
    knots = [low.lerp(high, torch.from_numpy(t)) for (low, high), t in zip(model.domain.mT, places, strict=True)]
    homes, style = random.integers(0, D, D), random.integers(3)
    blocks = [np.flatnonzero(homes == home).tolist() for home in set(homes)]
    if style and D > 2:
        blocks = [(dim, (dim + 1) % D) for dim in range(D - (style == 1))]
    smooth = np.flatnonzero(random.random(D) < 0.6).tolist()
    return tm.HatBasis([{dim: knots[dim] for dim in block} for block in blocks], smooth=smooth)
