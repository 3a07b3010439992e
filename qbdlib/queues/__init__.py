"""A queue, its exact solution, its simulator and staffing."""
