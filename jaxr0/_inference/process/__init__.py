"""How a model and its counts give a log-likelihood and predictions.

Read `interface` first: its `Process` is all that the search, the intervals, the forecasts and the saved file know.
`ode` is the deterministic process. Another, such as a filter, is one more file here.
"""
