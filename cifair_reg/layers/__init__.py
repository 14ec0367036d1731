"""Layers for networks on tables."""

from ._binning import BinnedLinear

__all__ = ["BinnedLinear"]
