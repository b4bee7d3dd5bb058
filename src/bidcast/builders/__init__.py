"""Instances made by a recipe: seeded workloads and reductions."""
