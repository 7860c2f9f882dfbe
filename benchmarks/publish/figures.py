"""What the pages say of each suite. A figure of a problem is first averaged over its seeds or folds."""

import numpy as np
import pandas as pd

from benchmarks.common import LEAST_ERROR, geometric_mean, markdown
from benchmarks.emulators import LEAST as EMULATORS_LEAST

HEADER = ("Suite", "Problems", "Ratio", "Worst", "Coverage", "Worst", "Time")


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


def over(frame, by, *peers, own="error"):
    """For each problem, our figure over the best of the `peers`' columns; or without any, that figure itself.

    The folds of a table make up one test set, so their RMSEs are pooled.
    """
    is_pooled = "fold" in frame and own == "error"
    means = frame.groupby(by, sort=False)[[own, *peers]].agg(root_mean_square if is_pooled else geometric_mean)
    return means[own] / means[list(peers)].min(axis=1) if peers else means[own]


def number(value):
    """To two digits, or three around 1."""
    if value >= 10:
        return f"{value:,.0f}"
    return f"{value:.2f}" if value >= 0.1 else f"{value:.2g}"


def name_of(problem):
    return " ".join(map(str, problem)) if isinstance(problem, tuple) else str(problem).rpartition("/")[2]


def worst(ratios):
    return f"{number(ratios.max())} ({name_of(ratios.idxmax())})"


def covered(frame, by):
    """The mean coverage over the problems, and the least."""
    if "coverage" not in frame:
        return "", ""
    shares = frame.groupby(by)["coverage"].mean()
    return f"{shares.mean():.0%}", f"{shares.min():.0%}"


def row(label, frame, by, *peers, own="error"):
    """One row of a table under `HEADER`."""
    ratios = over(frame, by, *peers, own=own)
    time = number(geometric_mean(over(frame, by, "peer_seconds", own="seconds"))) if "peer_seconds" in frame else ""
    return label, len(ratios), number(geometric_mean(ratios)), worst(ratios), *covered(frame, by), time


def table(*rows):
    """Without the columns that are empty."""
    kept = [place for place in range(len(HEADER)) if any(own[place] != "" for own in rows)]
    return markdown([HEADER[place] for place in kept], [[own[place] for place in kept] for own in rows])


def headline(name, ratios):
    return {name: number(geometric_mean(ratios)), f"{name}_worst": number(ratios.max())}


def of_loops(frames):
    loops = frames["optimisation"]
    shaped, free = loops[loops["has_shape"]], loops[~loops["has_shape"]]
    rows = (
        row("`optimisation`, with a shape", shaped, "name", "peer_error"),
        row("`optimisation`, without one", free, "name", "peer_error"),
        row("`campaigns`", frames["campaigns"], "name", "peer_error"),
        row("`fidelity`", frames["fidelity"], "name", "peer_error"),
        row("`tasks`", frames["tasks"], ["name", "kind"], "peer_error"),
        row("`active_learning`", frames["active_learning"], "name", "peer"),
    )
    regrets = over(shaped, "name", "peer_error")
    slowest = worst(over(shaped, "name", "peer_seconds", own="seconds"))
    found = {"loops": table(*rows), "median_regret": number(regrets.median()), "slowest_loop": slowest}
    return found | headline("regret", regrets)


def of_networks(frames):
    deep, layers, steps = frames["deep_kernels"], frames["monotone_networks"], frames["layer_steps"]
    steps = steps.assign(size=steps["batch"].astype(str) + " rows of " + steps["inputs"].astype(str))
    rows = (
        row("`monotone_networks`, over mononet", layers, "function", "mononet"),
        row("`monotone_networks`, over the MLP", layers, "function", "mlp"),
        row("`networks`", frames["networks"], "name", "mononet", "lattice", "monotonicnetworks"),
        row("`layer_growth`", frames["layer_growth"], "function", "peer"),
        row("`layer_steps`", steps.rename(columns={"peer_seconds": "peer"}), "size", "peer", own="seconds"),
    )
    training = table(
        row("`deep_kernels`, RMSE", deep, "table", "peer_error"),
        row(
            "`deep_kernels`, interval score", deep[["table", "score", "peer_score"]], "table", "peer_score", own="score"
        ),
    )
    found = {"training": training, "layers": table(*rows)} | headline("deep", over(deep, "table", "peer_error"))
    return found | headline("layer", over(layers, "function", "mononet"))


def of_tables(frames):
    tables, small, peers = frames["tables"], frames["small_tables"], ("gp", "lightgbm", "ridge", "catboost")
    rows = (
        row("`tables`", tables, "name", *peers),
        row("`real_data`", frames["real_data"], "name", "gp", "boosting"),
        row("`mixed_tables`", frames["mixed_tables"], "name", "boosting", "glm", "ebm"),
        row("`uneven_tables`", frames["uneven_tables"], "name", "peer_score", own="score"),
        row("`repeated_measures`", frames["repeated_measures"], "name", "peer_sum", "peer_each"),
        row("`bootstraps`", frames["bootstraps"], "name", "peer"),
    )
    coverage, least = covered(small, "name")
    found = {
        "tables": table(*rows),
        "median_table": number(over(tables, "name", *peers).median()),
        "slowest_table": f"{(tables['seconds'] + tables['drawing']).max():.0f}",
        "small_rank": f"{small['rank'].mean():.1f}",
        "small_worst": f"{small['rank'].max():.0f}",
        "small_leader": f"{small['leader_rank'].mean():.1f}",
        "small_coverage": coverage,
        "small_least": least,
    }
    times = over(tables, "name", "peer_seconds", own="seconds")
    return found | headline("table", over(tables, "name", *peers)) | headline("table_time", times)


def of_simulators(frames):
    simulators, emulators, slopes = frames["simulators"], frames["emulators"], frames["gradients"]
    clean, noisy = (simulators[(simulators["design"] == "noisy") == flag] for flag in (False, True))
    curves = frames["curve_simulators"]
    rows = (
        row("`simulators`, clean", clean, "name", "peer"),
        row("`simulators`, noisy", noisy, "name", "peer"),
        *(row(f"`emulators`, {name}", part, "function", own="ratio") for name, part in emulators.groupby("design")),
        row("`interacting`", frames["interacting"], "function", "peer"),
        row("`few_shapes`", frames["few_shapes"], "function", "peer"),
        row("`curve_simulators`", curves.assign(seconds=curves["seconds"] + curves["drawing"]), "simulator", "peer"),
        *(row(f"`gradients`, {name}", part, "name", "peer") for name, part in slopes.groupby("design")),
        row("`formulas`", frames["formulas"], "name", "peer"),
        row("`paper_table`", frames["paper_table"], ["D", "d"], "peer_E_n", own="E_n"),
    )
    return {"simulators": table(*rows)} | headline("simulator", over(noisy, "name", "peer"))


def of_made_up_data(frames):
    stress, curves = frames["stress"], frames["curves"]
    rows = (
        row("`curves`, RMSE", curves, "curve", own="error_ratio"),
        row("`curves`, interval score", curves.drop(columns="coverage"), "curve", own="score_ratio"),
        row("`stress`", stress, ["kind", "seed"], "peer"),
        *(row(f"`noise`, {name}", part, "seed", "peer") for name, part in frames["noise"].groupby("kind")),
        row("`families`", frames["families"], "kind", "peer"),
        row("`shapes`", frames["shapes"], "shape", "peer"),
    )
    ratios, few = stress["error"] / stress["peer"], stress.dropna(subset="drawing")
    return {
        "made_up": table(*rows),
        "stress_near": f"{(ratios <= 1.5).mean():.1%}",
        "stress_silent": int(((ratios > 3) & ~stress["warned"]).sum()),
        "stress_slowest": f"{(few['seconds'] + few['drawing']).max():.0f}",
        "past": table(
            row("`past_curves`", frames["past_curves"], "curve", "plain", "botorch"),
            row("`past_tables`", frames["past_tables"], "table", "plain", "botorch"),
            row("`scaling_laws`", frames["scaling_laws"], "task", "peer"),
        ),
    }


def _left_out_ratios(frame, floor):
    """On clean rows only. Beside noise the estimate is of new rows, and the true error of the function."""
    clean = frame[frame["design"] != "noisy"] if "design" in frame else frame
    return clean["left_out"].clip(lower=floor) / clean["error"]


def of_questions(frames):
    asked = dict(list(frames["questions"].groupby("question")))
    # The true errors are kept no lower than a floor, so the estimates get the same one.
    floors = {
        "simulators": LEAST_ERROR,
        "emulators": EMULATORS_LEAST,
        "interacting": LEAST_ERROR,
        "few_shapes": LEAST_ERROR,
    }
    ratios = pd.concat([_left_out_ratios(frames[name], floor) for name, floor in floors.items()])
    rejected = asked["assessed"].set_index("truth")["rejected"]
    has_dip = rejected.index.str.contains("dip")
    rows = [
        ["Bands of the function, under six families", "`bands`", *covered(frames["bands"], "family")],
        ["Bands of a slope", "`questions`", *covered(asked["slope"], "truth")],
        ["Intervals of `solve_for`", "`inverse`", *covered(frames["inverse"], "design")],
    ]
    return {
        "coverages": markdown(["What", "Suite", "Coverage", "Worst"], rows),
        "left_out_fits": len(ratios),
        "left_out_low": f"{(ratios < 1 / 2).mean():.0%}",
        "left_out_least": number(ratios.min()),
        "sobol": number(asked["sobol"]["error"].max()),
        "false_alarms": f"{rejected[~has_dip].max():.0%}",
        "power": f"{rejected[has_dip].min():.0%}",
    }


def of_speed(frames):
    scale = []
    for case in frames["scale"].sort_values(["many", "count"], ascending=[False, True]).to_dict("records"):
        cells = case["seconds"], case["memory"], case["seconds"] / case["peer_seconds"], case["error"] / case["peer"]
        scale.append([f"{case['count']:,} {case['many']}", *map(number, cells)])
    jobs = {
        "one row": "One row's `predict`",
        "frozen": "One row through `freeze()`",
        "new rows": "20,000 intervals for new rows",
        "function": "20,000 intervals for the function",
        "map": "A MAP on 1,024 knots",
        "draw": "An effective draw of the truncated posterior",
    }
    times = pd.concat([frames["predictions"], frames["speed"]])
    own, ratios = (over(times, "job", *peers, own="seconds") for peers in ((), ("peer_seconds",)))
    limited, fuzz = frames["time_limit"], frames["fuzz"]
    faults = fuzz["faults"].sum()
    slow, unsolved = (sum(name in fault for fault in faults) for name in ("TimeoutError", "SolverError"))
    return {
        "scale": markdown(["Size", "Fit, s", "Peak, GB", "Time", "RMSE"], scale),
        "jobs": markdown(
            ["Job", "ms", "Time"], [[text, number(1e3 * own[job]), number(ratios[job])] for job, text in jobs.items()]
        ),
        "cut_short": int(limited["cut"].sum()),
        "latest": f"{limited['seconds'].max():.1f}",
        "fuzz_count": f"{int(fuzz['count'].sum()):,}",
        "fuzz_refused": f"{int(fuzz['refused'].sum()):,}",
        "fuzz_slow": slow,
        "fuzz_unsolved": unsolved,
        "fuzz_other": len(faults) - slow - unsolved,
    }


def figures(frames):
    """The value of each name in the pages' templates."""
    parts = of_loops, of_networks, of_tables, of_simulators, of_made_up_data, of_questions, of_speed
    return {name: value for part in parts for name, value in part(frames).items()}
