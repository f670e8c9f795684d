"""How to export a controller that is in a format that is not read."""

import textwrap

TORCH_EXPORT = "Export the model with torch.onnx.export(model.eval(), (example_input,), 'policy.onnx')."

STABLE_BASELINES_RECIPE = """\
import pickle
import torch
from stable_baselines3 import PPO  # or A2C, SAC, TD3, DQN

policy = PPO.load("model.zip", device="cpu").policy
with open("vecnormalize.pkl", "rb") as file:  # With no VecNormalize: stats = None
    stats = pickle.load(file)


def normalized(x, key):
    if stats is None or not stats.norm_obs or (key is not None and key not in stats.obs_rms):
        return x
    moments = stats.obs_rms if key is None else stats.obs_rms[key]
    mean, deviation = torch.tensor(moments.mean), torch.tensor(moments.var + stats.epsilon).sqrt()
    return ((x - mean.float()) / deviation.float()).clamp(-stats.clip_obs, stats.clip_obs)


class Controller(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.policy = policy

    def forward(self, x):
        pieces = zip(parts, x.split(sizes, dim=1))
        seen = {key: normalized(piece.reshape(1, *parts[key].shape), key) for key, piece in pieces}
        action = self.policy._predict(seen.get(None, seen), deterministic=True)
        space = policy.action_space
        if not hasattr(space, "low"):  # A discrete action
            return action
        action = action.reshape(1, -1)
        low, high = torch.tensor(space.low.ravel()), torch.tensor(space.high.ravel())
        if policy.squash_output:  # SAC and TD3 act in [-1, 1]
            return low + (action + 1) / 2 * (high - low)
        return action.clamp(low, high)


parts = getattr(policy.observation_space, "spaces", {None: policy.observation_space})
assert all(hasattr(part, "low") for part in parts.values()), "Each observation must be a Box."
sizes = [part.low.size for part in parts.values()]
torch.distributions.Distribution.set_default_validate_args(False)
torch.onnx.export(Controller().eval(), (torch.zeros(1, sum(sizes)),), "policy.onnx")
"""

STABLE_BASELINES = (
    "A Stable-Baselines3 .zip holds pickles, so it is not opened. This exports its policy to ONNX, with "
    "VecNormalize's statistics and the clipping or scaling of actions, which a plain export leaves out:\n\n"
    + textwrap.indent(STABLE_BASELINES_RECIPE, "    ").rstrip()
)

_KERAS = "Export it from Keras with model.export('policy.onnx', format='onnx')."
_PICKLE = (
    "It is a pickle, and opening it would run code. Export it to ONNX: with skl2onnx.to_onnx(model, X[:1]) "
    "from scikit-learn, or with torch.onnx.export from PyTorch."
)
_BY_SUFFIX = {
    ".zip": STABLE_BASELINES,
    ".h5": _KERAS,
    ".hdf5": _KERAS,
    ".keras": _KERAS,
    ".joblib": _PICKLE,
    ".pickle": _PICKLE,
    ".pkl": _PICKLE,
    ".npy": "Save all the layers in one file, with np.savez('policy.npz', W1=W1, b1=b1, W2=W2, b2=b2).",
    ".pt2": TORCH_EXPORT,
    ".safetensors": TORCH_EXPORT,
}


def for_format(suffix: str) -> str:
    """The error for a file with this extension, with what to write instead where that is known."""
    refusal = "The format is not supported. Use .onnx, .nnet, .mat, .npz, .pt or .pth."
    return f"{refusal} {_BY_SUFFIX.get(suffix, '')}".strip()
