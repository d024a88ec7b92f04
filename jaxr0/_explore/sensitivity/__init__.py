"""Which parameters a result depends on.

Read `elasticities` first: local sensitivity at the model's own values, which `differences` checks. `seasonal` resolves
the elasticity of R0 by time of year. `global_sensitivity` shares out the variance of a result over uncertain
parameters, which `ranges` describes, and returns the tables in `indices`.

The folder offers the verbs `elasticities`, `seasonal_elasticities`, `sobol_indices` and `derivative_indices`.
"""
