"""Problems in time, cut into windows that are trained one after the other."""
