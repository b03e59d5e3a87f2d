from bpiree_dist.core.designs.dense cimport Dense


cdef class Genotypes(Dense):
    pass


cdef class PackedGenotypes(Genotypes):
    cdef const double[::1] _fills
