import jax
import pytest


@pytest.fixture(autouse=True)
def single_precision(strict_jax):
    """As the stored objects are."""
    jax.config.update("jax_enable_x64", False)
