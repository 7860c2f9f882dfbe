"""On a real Ax client. Run with -m slow, where Ax is installed."""

import contextlib
import math

import pytest

from benchmarks.problems import design
from tests.helpers import close
from torchmaxmod import Bounded, Concave, Decreasing, Increasing, Periodic, Through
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

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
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
    run(client, 2, **others)
    names = client._generation_strategy.adapter.parameters
    numbered = [[Concave(names.index("a"), names.index("b")), Bounded(upper=5)], [Decreasing(names.index("b"))]]
    assert shapes(client) == numbered
    point = {"a": 3.0, "b": 7.0, "fixed": "x", "kind": "p"}
    assert -8 < client.predict([point])[0]["gain"][0] <= 5  # the observed gains go down to -70
    [card] = client.compute_analyses([SensitivityAnalysisPlot("gain")], display=False)
    assert type(card).__name__ != "ErrorAnalysisCard", card.blob
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    loaded.get_next_trials(1)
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
