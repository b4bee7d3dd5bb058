"""Checking and understanding outcomes: verify, audit, explain, compare and reports."""
