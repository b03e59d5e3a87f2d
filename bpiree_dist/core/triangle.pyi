class Triangle:
    nbytes: int
