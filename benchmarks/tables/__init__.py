"""The tables of docs/benchmarks.md. Each function measures one part of that page, and returns it as Markdown."""

from ._shared import quietly

__all__ = ["quietly"]
