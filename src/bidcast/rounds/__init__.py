"""Auctions over time: the same auction in round after round, among those who still wait.

``loop`` has the loop of rounds, and the price under which waiting does not pay, as plain functions.
``timetable`` feeds that loop from an instance with windows, and ``solving`` is ``solve_rounds``.
It takes its prices from ``window_prices``, which gives the same ones without a rerun for each.
"""
