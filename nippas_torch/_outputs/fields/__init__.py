"""Fields on meshes. A study places its solves by their peaks, and fits each one when it ends."""
