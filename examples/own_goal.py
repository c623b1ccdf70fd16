"""A goal of your own: find where an output changes sign, whatever the inputs' density."""

import torch

import nippas_torch as nt


class Contour(nt.Goal):
    def doubt(self, view, z):  # the chance that the fit has the wrong sign at z
        mean, deviation = view.predict(z)
        return torch.special.ndtr(-mean.abs() / deviation)[:, 0]

    def next(self, view, pending):
        return nt.Request(lambda z: self.doubt(view, z) * view.predict(z)[1][:, 0])

    def error(self, view):
        return self.doubt(view, view.space.sample(4000)).mean()

    def notes(self, view):
        return [f"the sign may be wrong on {self.error(view):.2%} of the space"]


def growth(z):
    return (3 * z[..., 0]).sin() + 2 * z[..., 1] ** 2 - 1


space = nt.Box({"a": (-1, 1), "b": (-1, 1)})
result = nt.Study(growth, space).run(60, tol=2e-3, goal=Contour(), progress=False)
print(result.summary())
