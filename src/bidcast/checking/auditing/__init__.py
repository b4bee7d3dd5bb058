"""``audit``: search for a profitable lie, and test the conditions that rule one out.

``auditor`` is the entry point, and ``lies`` its result. For each client in the ``audit_plan``,
``attempts`` sends reports and ``want_lists`` to the ``audited_mechanism``, and ``judging`` reads
the answers. ``joint_search`` tries twins and coalitions, and ``joint_lies`` is what it finds.
``window_search`` tries other windows of rounds. ``paper_payments`` are untruthful rules to try
it on.
"""
