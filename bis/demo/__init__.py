"""The simulated landscape on which the demo and the manual run."""
