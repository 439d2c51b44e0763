"""Arrays in, estimates out: the paper's equations, the objectives and the solver."""
