"""The two loops of the paper's methods that would take NumPy many passes. Their arrays are flat."""


def soft_threshold(
    const double[::1] x, const double[::1] last_move, double beta, double alpha, const double[::1] gradient,
    double reach, const double[::1] weights, bint positive, double[::1] x_new, double[::1] move,
):
    """Fill in x⁺ = the prox of reach·weights·|x| at x̂ − α·gradient, and x⁺ − x; x̂ = x + β·last_move.

    Returns ‖x⁺‖², ‖x⁺ − x‖², ‖x⁺ − x̂‖², and the count of nonzeros.
    """
    cdef Py_ssize_t count = x.shape[0]
    cdef Py_ssize_t nonzeros = 0
    cdef double size = 0.0
    cdef double moved = 0.0
    cdef double distance = 0.0
    cdef double x_hat, target, threshold, above, below, new
    cdef Py_ssize_t i
    if not count == len(last_move) == len(gradient) == len(weights) == len(x_new) == len(move):
        raise ValueError("the arrays differ in size")
    with nogil:
        for i in range(count):
            x_hat = x[i] + beta * last_move[i]
            target = x_hat - alpha * gradient[i]
            threshold = reach * weights[i]
            above = max(0.0, target - threshold)
            below = 0.0 if positive else min(0.0, target + threshold)
            new = above + below
            x_new[i] = new
            move[i] = new - x[i]
            size += new * new
            moved += move[i] * move[i]
            distance += (new - x_hat) * (new - x_hat)
            nonzeros += new != 0.0
    return size, moved, distance, nonzeros


def sharpen(
    const double[::1] size, const double[::1] smoothing, double mu, double least, double[::1] sharper,
    double[:, ::1] bases,
):
    """Fill in the new ε² (μ·ε² ≥ `least` where the size is not 0), and size + ε² before and after."""
    cdef Py_ssize_t count = size.shape[0]
    cdef Py_ssize_t i
    if not (count == smoothing.shape[0] == sharper.shape[0] == bases.shape[1] and bases.shape[0] == 2):
        raise ValueError("the arrays differ in size")
    with nogil:
        for i in range(count):
            sharper[i] = smoothing[i] if size[i] == 0.0 else max(mu * smoothing[i], least)
            bases[0, i] = size[i] + smoothing[i]
            bases[1, i] = size[i] + sharper[i]
