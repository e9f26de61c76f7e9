"""Gymnasium environments: any problem as one, one as a problem, and a wrapper that enforces a shield."""

from prism_safe.support.resources import MissingExtra

try:
    import gymnasium
except ModuleNotFoundError:
    raise MissingExtra.of("prism_safe.gym", "gymnasium", "gym") from None

from prism_safe.gym.environment import PrismEnv
from prism_safe.gym.reading import from_env
from prism_safe.gym.shielded import Shielded

__all__ = ["PrismEnv", "Shielded", "from_env"]

gymnasium.register("PrismEnv-v0", "prism_safe.gym:PrismEnv")
