"""Gymnasium environments: any problem as one, and a wrapper that enforces a shield."""

from prism_safe.support.resources import MissingExtra

try:
    import gymnasium  # noqa: F401
except ModuleNotFoundError:
    raise MissingExtra.of("prism_safe.gym", "gymnasium", "gym") from None

from prism_safe.gym.environment import PrismEnv
from prism_safe.gym.shielded import Shielded

__all__ = ["PrismEnv", "Shielded"]
