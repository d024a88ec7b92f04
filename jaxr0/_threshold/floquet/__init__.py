"""R0 and the growth rate by Floquet theory. It offers the method `Floquet`, and `across_kinks` to wrap any method.

Read `solver` first, for the equation. The main chain of calls goes on from there:

    derivatives       the gradient of the root, by the implicit function theorem (its reverse pass is in `adjoint`)
    search            a first guess, the fast search, and the robust one for the rows that it fails on
    refinement        halves the grid until the root is known to the tolerance
    secant            the root on one grid
    spectral_radius   the radius of the monodromy matrix at one trial value
    runge_kutta       steps through a period
    operator          the product (F/R - V) x
"""
