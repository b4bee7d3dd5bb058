"""Selling patches, which are only a cheaper way to get pieces.

The ``catalogue`` lists the old pieces that the history has, and each client says which of them it
holds. From that and from what it needs follow its *recipes*: which pieces to make from which. The
``plan`` then decides who shares whose patches, and the ``auctioneer`` has them made, and sells each
as a lot of one parcel. What a client has bought or is owed is still counted in pieces.
"""
