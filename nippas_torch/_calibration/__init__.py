"""From measurements and a prediction of them to the posterior of the inputs."""
