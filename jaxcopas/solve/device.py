"""The kind of device that programs are laid out for."""

import os

import jax


def backend() -> str:
    """JAX's own, unless JAXCOPAS_LAYOUT=gpu asks for a GPU's programs on another device."""
    return "gpu" if os.environ.get("JAXCOPAS_LAYOUT") == "gpu" else jax.default_backend()


def on_accelerator() -> bool:
    """There, each turn of a loop launches kernels, and an open-ended one makes the host wait."""
    return backend() != "cpu"
