"""Layers for networks on tables."""

from ._binning import BinnedLinear
