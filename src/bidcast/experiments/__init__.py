"""Many seeded auctions, on local cores or a cluster: sweeps, and the paper's simulation."""
