"""The LP over all groups, which the rules ``lp`` and ``vcg`` and the welfare bound share.

``pool`` states the covering problem. ``generation`` solves it in HiGHS, through ``cover_lp``, with
the columns that ``column_pricer`` finds. ``exact`` proves that optimum in fractions, by means of
``rationals``, and solves again for each changed bid with the ``simplex`` method here.
``subsets`` does that for all the wants of a bundle at once.
"""
