"""Expected counts with bands, for the fitted period and after it.

Read `bands` first: it offers `forecasts` and the `Forecast`. `future` adds the intervals to come to a series, and
`scenario` changes the model from a given time on.
"""
