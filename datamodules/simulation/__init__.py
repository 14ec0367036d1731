"""Rows redrawn under each intervention."""

from ._simulation import Simulation, simulation_of
