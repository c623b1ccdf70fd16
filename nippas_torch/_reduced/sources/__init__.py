"""Sources: they turn a model into fixed operators on a basis, and their weights at z."""
