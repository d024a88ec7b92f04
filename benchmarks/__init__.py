"""Speed and accuracy beside peers. Run from the project's root, as in `python -m benchmarks.r0_speed`."""
