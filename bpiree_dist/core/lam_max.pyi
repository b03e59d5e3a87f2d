class Leader:
    bound_lam: float
    pull: float
    step: float
    true_lam: float
