"""R0 by the approximations of Bacaër (2007), to reproduce published tables and to check `Floquet` independently.

Read `truncations` first: it offers `Fourier`, `Discretised`, `TimeAveraged` and `frozen_time_number`. `perturbation`
has the series in the strength of the seasons. `galerkin` has the Fourier basis, which `renewal` and `delays` use too.
"""
