"""``lp``: prices posted from the LP relaxation, and a short code for those who take them.

``lp_rule`` is the entry point. ``posted_prices`` works out the prices, ``serving`` settles the
ties, and ``short_cover`` finds the code. With bundles, ``menus`` takes the place of the first two.
``definition`` has the price in its slow, plain form, and ``named_menus`` is for ``explain``.
"""
