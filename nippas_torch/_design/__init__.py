"""From a prediction of the outputs to the best design that meets its limits."""
