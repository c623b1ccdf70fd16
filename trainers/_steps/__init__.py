"""Takes Levenberg-Marquardt steps for one network or many, on any device."""
