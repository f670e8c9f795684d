"""The tutorial and the pages for Gymnasium and MATLAB, followed as they are written."""

import re
import warnings
from pathlib import Path

import numpy as np
import onnx
import pytest
from scipy.io import savemat

from jnbf_bridges import load_problem, read_onnx
from jnbf_bridges.formats.networks.advice import STABLE_BASELINES_RECIPE
from tests.cli.driving import saved
from tests.documents import blocks, commands
from tests.formats.samples import linear_model, model, node, values_of

TUTORIAL, GYMNASIUM, MATLAB = (f"docs/{name}.md" for name in ("tutorial", "gymnasium", "matlab"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(page, jnbf):
    for arguments in commands(page):
        outcome = jnbf(*arguments)
        assert outcome.code == 0, outcome


def run_quietly(code):
    names = {}
    with warnings.catch_warnings(action="ignore"):
        exec(code, names)
    return names


def test_the_tutorial_from_flax(jnbf):
    run_quietly(blocks(TUTORIAL, "python")[0])
    Path("follow.toml").write_text(blocks(TUTORIAL, "toml")[0])
    follow(TUTORIAL, jnbf)
    assert saved("follow")["status"] == "certified"
    assert Path("follow.png").is_file()


def test_the_tutorial_from_pytorch():
    torch = pytest.importorskip("torch", reason="needs the extra `torch`")
    policy = run_quietly(blocks(TUTORIAL, "python")[1])["policy"]
    Path("follow.toml").write_text(blocks(TUTORIAL, "toml")[0])
    brake = policy(torch.tensor([2.0, 1.5])).item()
    expected = [22 - 0.5 * 1.5 + 0.125 * brake, 1.5 - 0.5 * brake]
    np.testing.assert_allclose(load_problem("follow.toml").step([22, 1.5]), expected, rtol=1e-6)


def test_the_gymnasium_page(jnbf):
    assert blocks(GYMNASIUM, "python") == [STABLE_BASELINES_RECIPE]
    onnx.save(linear_model([[0, -8, -1.5]]), "policy.onnx")
    Path("pendulum.toml").write_text(blocks(GYMNASIUM, "toml")[0])
    follow(GYMNASIUM, jnbf)


def pushes_the_way_the_pole_leans():
    return model(
        [node("MatMul", "x K", "q"), node("ArgMax", "q", axis=1)], (1, 4), K=np.eye(4, 2, -1) * [0, 1]
    )


@pytest.mark.parametrize(
    ("block", "name", "policy", "act"),
    [
        (0, "Pendulum-v1", linear_model([[0, -1, 0]]), lambda x: -np.sin(x[:1])),
        (1, "CartPole-v1", pushes_the_way_the_pole_leans(), lambda x: int(x[2] > 0)),
    ],
)
def test_the_equations_are_gymnasiums(block, name, policy, act):
    environment = pytest.importorskip("gymnasium", reason="needs gymnasium").make(name).unwrapped
    onnx.save(policy, "policy.onnx")
    Path("problem.toml").write_text(blocks(GYMNASIUM, "toml")[block])
    problem = load_problem("problem.toml")
    for state in np.random.default_rng(0).uniform(-8, 8, (20, 2 + 2 * block)):
        environment.reset()
        environment.state = state
        environment.step(act(state))
        np.testing.assert_allclose(problem.step(state), environment.state, atol=1e-9)


@pytest.mark.parametrize(
    ("algorithm", "name"), [("PPO", "Pendulum-v1"), ("SAC", "Pendulum-v1"), ("DQN", "CartPole-v1")]
)
def test_the_exported_policy_acts_as_predict_does(algorithm, name):
    baselines = pytest.importorskip("stable_baselines3", reason="needs stable-baselines3")
    environment = baselines.common.vec_env.VecNormalize(baselines.common.env_util.make_vec_env(name))
    agent = getattr(baselines, algorithm)("MlpPolicy", environment, policy_kwargs={"net_arch": [8]}, seed=0)
    for weights in agent.policy.parameters():
        weights.data.normal_()
    observations = np.random.default_rng(0).normal(1, 5, (40, *environment.observation_space.shape))
    environment.obs_rms.update(observations / 10)
    agent.save("model.zip")
    environment.save("vecnormalize.pkl")
    run_quietly(blocks(GYMNASIUM, "python")[0].replace("PPO", algorithm))
    actions, _ = agent.predict(environment.normalize_obs(observations), deterministic=True)
    assert values_of(read_onnx("policy.onnx"), observations).ravel() == pytest.approx(
        actions.ravel(), abs=1e-3
    )


@pytest.mark.parametrize("algorithm", ["PPO", "SAC"])
def test_the_exported_policy_takes_a_dict_and_gives_a_matrix(algorithm):
    baselines = pytest.importorskip("stable_baselines3", reason="needs stable-baselines3")
    import gymnasium
    from gymnasium.spaces import Box, Dict

    class Arm(gymnasium.Env):
        observation_space = Dict({"joints": Box(-9, 9, (2, 2)), "goal": Box(-9, 9, (1,))})
        action_space = Box(-np.float32([[1, 2], [3, 4]]), np.float32([[2, 1], [5, 6]]))

    vectors = baselines.common.vec_env
    environment = vectors.VecNormalize(vectors.DummyVecEnv([Arm]), norm_obs_keys=["joints"])
    agent = getattr(baselines, algorithm)(
        "MultiInputPolicy", environment, policy_kwargs={"net_arch": [8]}, seed=0
    )
    for weights in agent.policy.parameters():
        weights.data.normal_()
    flat = np.random.default_rng(0).normal(1, 2, (40, 5))
    observations = {"goal": flat[:, :1], "joints": flat[:, 1:].reshape(40, 2, 2)}
    environment.obs_rms["joints"].update(observations["joints"])
    agent.save("model.zip")
    environment.save("vecnormalize.pkl")
    run_quietly(blocks(GYMNASIUM, "python")[0].replace("PPO", algorithm))
    actions, _ = agent.predict(environment.normalize_obs(observations), deterministic=True)
    assert values_of(read_onnx("policy.onnx"), flat) == pytest.approx(actions.reshape(40, 4), abs=1e-3)


def save_as_matlab_would(code):
    """Enough of MATLAB for the page's blocks: matrices, texts, cell arrays and `save`."""

    def value(text):
        if text.startswith("{"):
            entries = [*map(value, text[1:-1].split(", ")), None]
            return np.array(entries, object)[:-1]
        if text.startswith("'"):
            return text.strip("'")
        return np.array([row.split() for row in text.strip("[]").split(";")], float)

    variables = {name: value(text) for name, text in re.findall(r"^(\w+) = (.*);$", code, re.MULTILINE)}
    path, *names, _ = re.findall("'(.*?)'", code.partition("save")[2])
    savemat(path, {name: variables[name] for name in names})


@pytest.mark.parametrize("is_linear", [False, True])
def test_the_matlab_page(jnbf, is_linear):
    for code in blocks(MATLAB, "matlab"):
        save_as_matlab_would(code)
    problem, plant = blocks(MATLAB, "toml")
    Path("pendulum.toml").write_text(re.sub(r"\[flow]\n(.+\n)+", plant, problem) if is_linear else problem)
    follow(MATLAB, jnbf)
