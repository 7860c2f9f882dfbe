"""`leave_one_out()` beside ten-fold cross-validation, on the tables of numbers. It is part of the full form only."""

from sklearn.model_selection import KFold

from benchmarks import tables
from benchmarks.common import fit, markdown, monotone, rmse, timed

CASE = ("name", "fold")
FOLDS = 10
WHOLE = -1  # the case that fits all rows


def cases(full):
    return [(name, fold) for name in tables.TABLES for fold in range(WHOLE, FOLDS)] if full else []


def ours(name, fold):
    X, y, signs = tables.read(name)
    if fold == WHOLE:
        model, figures = fit(X, y, monotone(signs), family="auto")
        found, seconds = timed(model.leave_one_out)
        return figures | {"error": found.rmse, "coverage": found.coverage, "share": seconds / figures["seconds"]}
    train, test = list(KFold(FOLDS, shuffle=True, random_state=0).split(X))[fold]
    model, figures = fit(X[train], y[train], monotone(signs), family="auto")
    return figures | {"error": rmse(model.predict(X[test]), y[test]), "rows": len(test)}


def peers(name, fold):
    return {}


def table(frame):
    rows = []
    for name, part in frame.groupby("name", sort=False):
        whole, folds = part[part["fold"] == WHOLE].iloc[0], part[part["fold"] != WHOLE]
        refitted = (folds["error"] ** 2 @ folds["rows"] / folds["rows"].sum()) ** 0.5
        shares = f"{whole['coverage']:.0%}", f"{whole['share']:.1%}"
        rows.append([name, whole["error"], refitted, whole["error"] / refitted, *shares])
    return markdown(["Table", "Leave-one-out RMSE", "Ten-fold", "Ratio", "Coverage", "Time over the fit's"], rows)
