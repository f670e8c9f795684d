import sys
from itertools import pairwise

import numpy as np
import pytest

import jnbf
from jnbf.errors import InputError
from jnbf_bridges import load_problem, load_result, read_onnx, read_state_dict, save_result
from tests.formats.samples import CART, cart_step, edited, values_of, write_problem

torch = pytest.importorskip("torch", reason="needs the torch extra")
nn = torch.nn
POINTS = np.random.default_rng(0).normal(size=(10, 2))


def chain(widths, activation=nn.ReLU):
    torch.manual_seed(0)
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), activation())]
    return nn.Sequential(*layers[:-1]).double()


def named(module, names, order=None):
    """A chain's weights under other names, listed in `order`."""
    layers = dict(zip(names, module[::2], strict=True))
    return {
        f"{name}.{key}": value for name in order or names for key, value in layers[name].state_dict().items()
    }


@pytest.fixture
def read(tmp_path):
    def read(saved, activation="relu", **options):
        torch.save(saved, tmp_path / "net.pt", **options)
        return read_state_dict(tmp_path / "net.pt", activation, 2, 1)

    return read


def assert_same(network, module):
    expected = module(torch.tensor(POINTS)).detach().numpy()
    np.testing.assert_allclose(values_of(network, POINTS), expected, atol=1e-13)


@pytest.mark.parametrize(("name", "kind"), [("relu", nn.ReLU), ("tanh", nn.Tanh), ("sigmoid", nn.Sigmoid)])
def test_activations(read, name, kind):
    module = chain([2, 6, 5, 1], kind)
    assert_same(read(module.state_dict(), name), module)


def test_layer_10_comes_after_layer_2(read):
    module = chain([2, *[4] * 7, 1], nn.Tanh)
    assert_same(read(dict(sorted(module.state_dict().items())), "tanh"), module)


@pytest.mark.parametrize(
    ("names", "order"),
    [
        ("first second third last", "first second third last"),
        ("fc1 fc2 fc3 head", "head fc3 fc1 fc2"),
        ("input hidden.0 hidden.1 output", "hidden.0 hidden.1 input output"),
        ("0.up 0.down 1.up 1.down", "0.up 0.down 1.up 1.down"),
    ],
)
def test_layer_order(read, names, order):
    module = chain([2, 4, 4, 4, 1], nn.Tanh)
    assert_same(read(named(module, names.split(), order.split()), "tanh"), module)


def test_an_order_that_was_lost_is_refused(read):
    names = ["enter", "upper", "lower", "z"]
    with pytest.raises(InputError, match="more than one order"):
        read(named(chain([2, 4, 4, 4, 1]), names, sorted(names)))


def test_a_training_checkpoint_in_the_old_format(read):
    module = chain([2, 3, 1])
    module[0].bias = None
    saved = {"epoch": 3, "model": module.state_dict(), "optimizer": {"state": {}}}
    assert_same(read(saved, _use_new_zipfile_serialization=False), module)


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        (chain([2, 3, 1]), r"pickled module.*state_dict\(\).*torch\.onnx\.export"),
        (
            nn.Sequential(nn.Linear(2, 1), nn.BatchNorm1d(1)).state_dict(),
            r"'1\.weight' is not part of a Linear",
        ),
        ({"actor": chain([2, 1]).state_dict(), "critic": chain([2, 1]).state_dict()}, "several"),
        ({"a.weight": torch.ones(3, 2), "b.weight": torch.ones(1, 4)}, "do not form one chain"),
        ({"weight": torch.full((1, 2), torch.nan)}, "NaN"),
        ({"weight": torch.ones(1, 2), "bias": torch.ones(3)}, "has shape"),
        ({"weight": torch.ones(1).expand(10**6, 10**6)}, "the limit"),
        ([1, 2], "no state dict"),
    ],
)
def test_refusals(read, saved, cause):
    with pytest.raises(InputError, match=cause):
        read(saved)


def test_a_pickle_is_never_run(read, tmp_path):
    class MakesAFile:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    with pytest.raises(InputError, match="would run code"):
        read({"weight": MakesAFile()})
    assert not (tmp_path / "ran").exists()


def test_a_truncated_file(tmp_path):
    torch.save(chain([2, 1]).state_dict(), tmp_path / "net.pt")
    (tmp_path / "net.pt").write_bytes((tmp_path / "net.pt").read_bytes()[:500])
    with pytest.raises(InputError, match="truncated"):
        read_state_dict(tmp_path / "net.pt", "relu")


@pytest.mark.parametrize(
    ("name", "twin"), [("doubleIntegratorCorrect", "double_integrator"), ("quadRotorNormalV3.0", "quadrotor")]
)
def test_the_papers_files_equal_their_onnx_twins(shared, name, twin):
    folder = shared / "controllers" / "reachlipbnb"
    network = read_state_dict(folder / f"{name}.pth", "relu")
    points = np.random.default_rng(0).normal(size=(20, network.input_size))
    expected = values_of(read_onnx(folder / f"{twin}.onnx"), points)
    np.testing.assert_array_equal(values_of(network, points), expected)


def test_a_result_opens_without_pytorch(tmp_path, monkeypatch):
    state = {"0.weight": torch.tensor([[1.0, 2], [-1, -2]]), "2.weight": torch.tensor([[-1.0, 1]])}
    torch.save(state, tmp_path / "policy.PTH")
    path = write_problem(tmp_path, edited(CART, '"policy.onnx"', '"policy.PTH"\nactivation = "relu"'))
    save_result(jnbf.Result("unknown", "", load_problem(path)), tmp_path / "out")
    monkeypatch.setitem(sys.modules, "torch", None)
    assert load_result(tmp_path / "out").problem.step([0.5, 0]).tolist() == cart_step(0.5, 0)
    with pytest.raises(InputError, match=r'pip install "\.\[torch\]"'):
        load_problem(path)
