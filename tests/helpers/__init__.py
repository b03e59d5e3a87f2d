"""Independent statements of the model, sample problems, and real workers, shared by the tests."""
