"""Gaussian processes: their kernels, their tuning, and the emulator of a slow prediction."""
