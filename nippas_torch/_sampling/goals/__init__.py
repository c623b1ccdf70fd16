"""What a study aims at: which points matter, and when enough is known."""
