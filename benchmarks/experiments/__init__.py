"""The experiments of Chikahara (2026), its baselines, and ablations of our defaults."""
