"""The probability that a few cases start an outbreak, from the branching process near the disease-free state.

Read `extinction` first: it holds the verbs. `continuous` sets up the process of a model of flows, whose equation is in
`backward`, and `seasonal` that of a `MatrixModel`. Both find the risk for ever with `fixed_point`. `release` offers
`plan_release`.
"""
