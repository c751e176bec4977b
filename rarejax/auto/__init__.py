"""The method behind `--method auto` and `probability`, for any event, step by step."""

from ..estimators.covered import add_parts
from ..proposals.components import Components
from .finder import AbstractFinder
from .method import Auto
from .settings import Settings

__all__ = ["AbstractFinder", "Auto", "Components", "Settings", "add_parts"]
