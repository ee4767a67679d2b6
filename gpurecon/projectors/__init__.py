"""System models: a geometry, a grid and some physics, made into forward and back projection."""

from .projector import Projector

__all__ = ["Projector"]
