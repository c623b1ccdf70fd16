"""Reduced models: the solution at z is sought in the span of the solutions so far.

    v(z) = c(z) @ basis,   where c(z) solves the model's equation, projected on that basis.

Every kind of equation goes through the same three parts, which `reduction` puts together:

1. A source (`sources/`) takes in the solves. It gives fixed `operators` on the basis, and their
   weights at z: from operator terms, from calls of `operators(v)`, or from sampled matrices.
2. The `basis` is an incremental proper orthogonal decomposition of the solves.
3. A projected system (`systems/`) solves for c: steady, in time, over frequencies, or for modes.
   The equation's formulation (`formulations/`) builds it from the operators.

A `model` is these for the solves so far, and `forms` makes it stand alone.

The method is that of Quarteroni, Manzoni and Negri, Reduced Basis Methods for Partial Differential
Equations (2016).
"""
