"""What can be sent, and who can decode it."""
