"""Real bytes: XOR of chunks, and proofs of holding."""
