"""Instances, outcomes, amounts and errors. Imports nothing else from bidcast."""
