"""Rows redrawn under each intervention."""

from ._simulation import Simulation, simulation_of

__all__ = ["Simulation", "simulation_of"]
