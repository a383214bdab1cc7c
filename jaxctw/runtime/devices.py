"""The device that a computation will run on."""

from typing import Any

import jax


def default_device() -> Any:
    """The one that `jax.default_device` names, or else the default backend's first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    """Whether that is a CPU, as it can be on a machine that has a GPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) == "cpu"
