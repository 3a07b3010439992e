"""Q.-M. He and A. S. Alfa, Performance Evaluation, 2015: the discrete-time MAP/PH/K queue."""
