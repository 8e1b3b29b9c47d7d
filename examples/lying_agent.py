"""One agent lies to its neighbours. An average is ruined by that, and a trimmed mean is not."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from recent_methods import TrimmedMean

import jaxdpm as jd
from jaxdpm.extend import Channel, Messages, parameter

PICTURE = sys.argv[1] if len(sys.argv) > 1 else "lying_agent.png"


class Liar(Channel):
    """This agent sends each neighbour other random numbers, with mean and deviation `size`."""

    agent: int = 0
    size: float = parameter(default=3.0)

    def transmit(self, messages: Messages, state: Any, key: jax.Array) -> tuple[Messages, Any]:
        is_liar = (messages.sender == self.agent)[..., None]
        lies = self.size * (1 + jax.random.normal(key, messages.value.shape))
        return messages._replace(value=jnp.where(is_liar, lies, messages.value)), state


readings = np.random.default_rng(0).normal(size=(12, 1))  # the agents want to agree on one
problem = jd.Problem(n=1, network=jd.networks.exponential(12))
table = jd.sweep(
    problem,
    {"plain mean": TrimmedMean(trim=0), "trimmed mean": TrimmedMean(trim=1)},
    x0=readings,
    channel=Liar(),
    key=0,
    tol=0,
    max_steps=40,
    history=["x"],
)

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, name in zip(axes, table["method"].values, strict=True):
    honest = table["history_x"].sel({"method": name}).values[:, 1:, 0]
    low, high = honest[0].min(), honest[0].max()
    is_sound = low <= honest.min() and honest.max() <= high
    print(f"{name}: the honest agents end {np.ptp(honest[-1]):.0e} apart, at {honest[-1, 0]:.2f}")
    assert is_sound == (name == "trimmed mean")
    ax.axhspan(low, high, color="0.92", label="range of the honest readings")
    ax.plot(honest, color="tab:blue", lw=0.8)
    ax.set(title=name, xlabel="steps")
axes[0].set_ylabel("each honest agent's value")
axes[1].legend(loc="upper right")
figure.savefig(PICTURE, dpi=90)
