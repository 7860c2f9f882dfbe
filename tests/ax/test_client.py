"""On a real Ax client. They are skipped where Ax is not installed."""

import contextlib
import math

import numpy as np
import pytest
import torch

from benchmarks.problems import design
from tests.helpers import close
from torchmaxmod import Bounded, Concave, Convex, Decreasing, Increasing, Periodic, Slope, Through
from torchmaxmod.botorch import MaxModGP
from torchmaxmod.errors import ConstraintError, InputError

pytest.importorskip("ax")
from ax.adapter.registry import Generators
from ax.analysis.plotly.sensitivity import SensitivityAnalysisPlot
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from torchmaxmod.ax import configure

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
RANGES = [RangeParameterConfig(name, (0.0, 10.0), "float") for name in "ab"]


def new_client(*first):
    client = Client(random_seed=0)
    client.configure_experiment([*first, *RANGES])
    client.configure_optimization("gain", ["room >= 0"])
    return client


def complete(client, index, a, b, **others):
    client.complete_trial(index, {"gain": -((a - 3) ** 2) - (b - 7) ** 2, "room": 12 - a - b})


def run(client, steps, **others):
    for row, (a, b) in enumerate((10 * design(10, 2)).tolist()):
        levels = {name: values[row % len(values)] for name, values in others.items()}
        complete(client, client.attach_trial({"a": a, "b": b, **levels}), a, b)
    for _ in range(steps):
        for index, point in client.get_next_trials(1).items():
            complete(client, index, **point)


def shapes(client):
    return [list(m.shape_constraints) for m in client._generation_strategy.adapter.generator.surrogate.model.models]


def upper_bound_in_models_units(client, bound):
    scales = client._generation_strategy.adapter.transforms["StandardizeKeepingShapes"]
    return Bounded(upper=(bound - scales.Ymean["gain"]) / scales.Ystd["gain"])


def client_with(metrics, objective, limits=(), shape=None, parameters=RANGES, count=12, **options):
    """A client that has seen `count` trials, and the next that it asks for. Without a `shape` it is plain Ax."""
    client = Client(random_seed=0)
    client.configure_experiment(parameters)
    client.configure_optimization(objective, list(limits))
    client.configure_tracking_metrics([name for name in metrics if name not in client._experiment.metrics])
    if shape is None:
        client.configure_generation_strategy(initialization_budget=0, initialize_with_center=False)
    else:
        configure(client, shape, initialization_budget=0, **options)
    for row in design(count, len(parameters)).tolist():
        point = {p.name: value_at(p, share) for p, share in zip(parameters, row, strict=True)}
        client.complete_trial(client.attach_trial(point), {name: metric(**point) for name, metric in metrics.items()})
    torch.manual_seed(0)
    return client, next(iter(client.get_next_trials(1).values()))


def value_at(parameter, share):
    if isinstance(parameter, ChoiceParameterConfig):
        return parameter.values[int(share * len(parameter.values))]
    return parameter.bounds[0] + share * (parameter.bounds[1] - parameter.bounds[0])


def test_a_metric_without_a_shape_is_modelled_as_plain_ax_does():
    metrics = {"gain": lambda a, b: 100 * (100 - (a - 3) ** 2 - (b - 6) ** 2), "cost": lambda a, b: a + b}
    (ours, trial), (plain, _) = (client_with(metrics, "gain", [], shape) for shape in ({"cost": [Increasing()]}, None))
    close([trial["a"], trial["b"]], [3, 6], 1.0)
    points = [{"a": 1.0, "b": 2.0}, {"a": 3.0, "b": 6.0}]
    close(*([found["gain"] for found in client.predict(points)] for client in (ours, plain)), 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_no_unit_changes_the_next_trial(seed):
    """Over search spaces, objectives, limits, and which metrics have a shape."""
    random = np.random.default_rng(seed)
    others = [
        ChoiceParameterConfig("kind", ["p", "q"], "str", False),
        RangeParameterConfig("c", (1.0, 9.0), "float", scaling="log"),
    ]
    parameters, trials = [*RANGES, *others[:seed]], []
    for g, s in ((1.0, 1.0), (10.0 ** int(random.choice([-6, 9])), 10.0 ** int(random.choice([-6, -5, 9])))):
        metrics = {
            "gain": lambda a, b, kind="p", c=1.0, g=g: g * (math.log(1 + a) + math.sqrt(b + 1) + (kind == "q") - c / 9),
            "size": lambda a, b, s=s, **rest: s * (a + b),
        }
        shapes = {
            "gain": [Concave("a", "b"), Bounded(upper=8 * g)],
            "size": [Increasing("a"), Slope("b", 0.5 * s, 2 * s)],
        }
        shape = {name: shapes[name] for name in (["size"], ["gain"], list(shapes))[seed]}
        trials.append(client_with(metrics, "gain", [f"size <= {10 * s!r}"], shape, parameters)[1])
        assert trials[-1]["a"] + trials[-1]["b"] == pytest.approx(10, abs=0.7)
    assert trials[0] == pytest.approx(trials[1], abs=0.1)


def test_a_pair_of_names_has_no_order():
    parameters = [RANGES[0], ChoiceParameterConfig("kind", ["ant", "bee"], "str", False)]
    metrics = {"gain": lambda a, kind: (20 if kind == "ant" else 10) + a / 10}
    client = client_with(metrics, "gain", [], {"gain": [Increasing()]}, parameters)[0]
    close(
        [found["gain"][0] for found in client.predict([{"a": 0.0, "kind": k} for k in ("ant", "bee")])], [20, 10], 0.2
    )


def test_a_weighted_objective():
    metrics = {"loss": lambda a, b: (a - 5) ** 2 + (b - 7) ** 2, "cost": lambda a, b: a + b}
    trial = client_with(metrics, "-loss - 2*cost", [], {"loss": [Convex()], "cost": [Increasing()]})[1]
    close([trial["a"], trial["b"]], [4, 6], 1.0)


def test_families_keep_their_zero_and_their_unit():
    metrics = {"time": lambda a, b: 1e-4 * math.exp(a / 4 + b / 9), "faults": lambda a, b: round(60 - 4 * a + b)}
    shape, families = {"time": [Increasing()], "faults": [Decreasing("a")]}, {"time": "lognormal", "faults": "poisson"}
    client = client_with(metrics, "-time, -faults", [], shape, families=families)[0]
    [found] = client.predict([{"a": 5.0, "b": 5.0}])
    assert [found[name][0] for name in metrics] == pytest.approx([metric(5, 5) for metric in metrics.values()], rel=0.1)


def test_a_model_configuration_of_ones_own():
    stated = {"gain": [Concave()], "room": [Decreasing()]}
    configs = {
        name: [ModelConfig(botorch_model_class=MaxModGP, model_options={"constraints": shape})]
        for name, shape in stated.items()
    }
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, {"surrogate_spec": SurrogateSpec(metric_to_model_configs=configs)})
    client = new_client()
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("maxmod", [spec])]))
    run(client, 4)
    assert shapes(client) == list(stated.values())
    close(list(client.get_best_parameterization(use_model_predictions=False)[0].values()), [3, 7], 0.7)


def test_constraints_follow_names_and_units_and_survive_storage(tmp_path):
    others = {"fixed": ["x"], "kind": ["p", "q", "r"]}
    client = new_client(*(ChoiceParameterConfig(name, values, "str", False) for name, values in others.items()))
    stated = {"gain": [Concave("a", "b"), Bounded(upper=5)], "room": [Decreasing("b")]}
    configure(client, stated, initialization_budget=0)
    run(client, 1, **others)
    names = client._generation_strategy.adapter.parameters
    numbered = [[Concave(names.index("a"), names.index("b")), Bounded(upper=5)], [Decreasing(names.index("b"))]]
    numbered[0][1] = upper_bound_in_models_units(client, 5)
    assert shapes(client) == numbered
    point = {"a": 3.0, "b": 7.0, "fixed": "x", "kind": "p"}
    assert -8 < client.predict([point])[0]["gain"][0] <= 5  # the observed gains go down to -70
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    loaded.get_next_trials(1)
    numbered[0][1] = upper_bound_in_models_units(loaded, 5)
    assert shapes(loaded) == numbered


def test_what_could_mean_two_things_is_refused():
    client = new_client(RangeParameterConfig("rate", (1.0, math.e**5), "float", scaling="log"))
    for constraint, match in [(Increasing(1), "must name"), (Concave("rate"), "'rate'"), (Concave(), "'rate'")]:
        with pytest.raises(ConstraintError, match=match):
            configure(client, {"gain": [constraint]})
    with pytest.raises(InputError, match="no metric 'gian'"):
        configure(client, {"gian": [Increasing("rate")]})


def test_a_period_and_a_point_keep_their_meaning():
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(name, (0.0, 24.0), "float") for name in "ab"])
    client.configure_optimization("gain")
    with pytest.raises(ConstraintError, match="each column"):
        configure(client, {"gain": [Through({"a": 1.0}, 1.0)]})
    configure(client, {"gain": [Periodic("a")]}, initialization_budget=4, seed=0)
    for _ in range(5):
        for index, settings in client.get_next_trials(1).items():
            client.complete_trial(index, {"gain": math.sin(settings["a"] * math.pi / 12) + settings["b"] / 24})
    client.complete_trial(client.attach_trial({"a": 27.0, "b": 3.0}), {"gain": 0.8})
    with contextlib.suppress(ConstraintError):  # Ax may pass the stray trial on, or leave it out
        client.get_next_trials(1)
    (start, _), (end, _) = (found["gain"] for found in client.predict([{"a": a, "b": 5.0} for a in (0.0, 24.0)]))
    assert start == pytest.approx(end, abs=1e-7)


def model_of(client):
    return client._generation_strategy.adapter.generator.surrogate.model


def plain_client():
    client = Client(random_seed=0)
    client.configure_experiment(RANGES)
    client.configure_optimization("gain")
    return client


def feed(client, report):
    for a, b in (10 * design(8, 2)).tolist():
        report(client.attach_trial({"a": a, "b": b}), a, b)
    client.get_next_trials(1)


def test_a_metric_with_a_signature_of_its_own_keeps_its_shape():
    client = plain_client()
    client._experiment.metrics["gain"].signature_override = "v2:gain"
    client.configure_optimization("gain")
    assert client._experiment.metrics["gain"].signature == "v2:gain"
    configure(client, {"gain": [Increasing("a")]}, initialization_budget=0)
    feed(client, lambda trial, a, b: client.complete_trial(trial, {"gain": a + math.sin(b)}))
    assert model_of(client).shape_constraints == (Increasing(0),)


@pytest.mark.parametrize("options", [{}, {"initialization_budget": 3, "seed": 7}])
def test_an_earlier_strategy_keeps_its_settings(options):
    client = plain_client()
    client.configure_generation_strategy(
        initialization_budget=6, initialization_random_seed=1, initialize_with_center=False, torch_device="cpu"
    )
    configure(client, {"gain": [Increasing("a")]}, **options)
    sobol, models = client._generation_strategy._nodes
    assert models.generator_specs[0].generator_kwargs["torch_device"] == torch.device("cpu")
    assert sobol.generator_specs[0].generator_kwargs["seed"] == options.get("seed", 1)
    for _ in range(options.get("initialization_budget", 6) + 1):
        assert client._generation_strategy.current_node_name == "Sobol"
        for trial, point in client.get_next_trials(1).items():
            client.complete_trial(trial, {"gain": point["a"] + math.sin(point["b"])})
    assert isinstance(model_of(client), MaxModGP)


def test_a_point_holds_at_the_last_step_of_trials_that_report_a_progression():
    def report(trial, a, b):
        steps = 1 + trial % 3
        client.attach_data(trial, {"gain": a * steps / 3 + b / 10}, progression=steps)
        client.complete_trial(trial)

    client = plain_client()
    configure(client, {"gain": [Through({"a": 0.0, "b": 0.0}, 0.0)]}, initialization_budget=0)
    feed(client, report)
    assert list(model_of(client).shape_constraints[0].by_number().values()) == [0, 0, 1]  # Ax rescales the steps.


@pytest.mark.filterwarnings("ignore::torchmaxmod.errors.ShapeWarning")
def test_an_sem_of_zero_allows_rows_against_the_shape():
    client = plain_client()
    configure(client, {"gain": [Increasing()]}, initialization_budget=0)
    feed(client, lambda trial, a, b: client.complete_trial(trial, {"gain": (a + b - 6.0 * (trial % 2), 0.0)}))
    (low, _), (high, _) = (found["gain"] for found in client.predict([{"a": a, "b": a} for a in (1.0, 9.0)]))
    assert low < high


def test_ax_can_choose_between_our_model_and_its_own():
    client, _ = client_with({"gain": lambda a, b: a**2 + b}, "gain", count=6)
    ours = ModelConfig(botorch_model_class=MaxModGP, model_options={"constraints": [Increasing("a")]}, name="ours")
    spec, experiment = SurrogateSpec(model_configs=[ours, ModelConfig(name="plain")]), client._experiment
    adapter = Generators.BOTORCH_MODULAR(experiment=experiment, data=experiment.lookup_data(), surrogate_spec=spec)
    assert set(adapter.generator.surrogate._model_name_to_eval["gain"]) == {"ours", "plain"}


def test_counts_may_come_with_an_sem_of_zero():
    metrics, shape = {"hits": lambda a, b: (float(round(a**2)), 0.0)}, {"hits": [Increasing("a")]}
    assert client_with(metrics, "hits", shape=shape, families={"hits": "poisson"})[1]["a"] > 9


def test_ax_finds_the_sensitivities_of_our_model():
    client, _ = client_with({"gain": lambda a, b: a**2 + b}, "gain", shape={"gain": [Increasing()]})
    [card] = client.compute_analyses([SensitivityAnalysisPlot("gain")], display=False)
    assert type(card).__name__ != "ErrorAnalysisCard", card.blob
    assert card.df.set_index("parameter_name")["sensitivity"]["a"] == pytest.approx(0.99, abs=0.05)
