"""The command line: a thin use of the public interface."""
