"""What a model does over time: by its ODE in `ode`, in the long run in `steady`, and by chance in `stochastic`."""
