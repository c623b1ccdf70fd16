"""The declared equation, in forms whose residual is cheap to evaluate."""
